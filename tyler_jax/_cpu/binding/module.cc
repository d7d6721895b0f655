// The binding: one entry for Python and one for XLA. No other file knows either.

#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include <string>
#include <string_view>

#include "binding/batch.h"
#include "xla/ffi/api/ffi.h"

namespace tyler {
namespace {

namespace ffi = xla::ffi;

void describe(const ffi::AnyBuffer& buffer, Operand& operand) {
  const ffi::DataType type = buffer.element_type();
  View& view = operand.first;
  view.data = static_cast<char*>(buffer.untyped_data());
  view.complex = type == ffi::C64 || type == ffi::C128;
  view.type = type == ffi::S32                       ? Type::kI32
              : type == ffi::F32 || type == ffi::C64 ? Type::kF32
                                                     : Type::kF64;
  operand.shape.assign(buffer.dimensions().begin(), buffer.dimensions().end());
  operand.strides.resize(operand.shape.size());
  auto stride = static_cast<Index>(ffi::ByteWidth(type));
  for (std::size_t axis = operand.shape.size(); axis-- > 0; stride *= operand.shape[axis]) {
    operand.strides[axis] = stride;
  }
}

ffi::Error run_for_xla(ffi::Span<const double> numbers, ffi::RemainingArgs inputs,
                       ffi::RemainingRets outputs) {
  try {
    Call call(numbers.begin());
    for (std::size_t k = 0; k < call.slots.size(); ++k) {
      const ffi::AnyBuffer buffer = k < inputs.size()
                                        ? *inputs.get<ffi::AnyBuffer>(k)
                                        : **outputs.get<ffi::AnyBuffer>(k - inputs.size());
      describe(buffer, call.operands[call.slots[k]]);
    }
    call.run(nullptr);
  } catch (const std::exception&) {
    return {ffi::ErrorCode::kResourceExhausted, "tyler_jax ran out of memory"};
  }
  return ffi::Error::Success();
}

XLA_FFI_DEFINE_HANDLER(
    kHandler, run_for_xla,
    ffi::Ffi::Bind().Attr<ffi::Span<const double>>("numbers").RemainingArgs().RemainingRets());

// Holds the caller's arrays for the length of a call.
class Buffers {
 public:
  Buffers() = default;
  Buffers(const Buffers&) = delete;
  Buffers& operator=(const Buffers&) = delete;
  ~Buffers() {
    for (std::size_t k = 0; k < count_; ++k) PyBuffer_Release(&held_[k]);
  }

  bool describe(PyObject* array, bool output, Operand& operand) {
    Py_buffer& buffer = held_[count_];
    if (PyObject_GetBuffer(array, &buffer, output ? PyBUF_RECORDS : PyBUF_RECORDS_RO) != 0)
      return false;
    ++count_;
    const std::string_view format = buffer.format;
    View& view = operand.first;
    view.data = static_cast<char*>(buffer.buf);
    view.complex = format.find('Z') != std::string_view::npos;
    const char code = format.back();
    const Type narrowest = std::strchr("bhilq", code) != nullptr ? Type::kI8 : Type::kU8;
    const auto integer =
        static_cast<Type>(static_cast<int>(narrowest) + std::ilogb(buffer.itemsize));
    view.type = code == 'f' ? Type::kF32 : code == 'd' ? Type::kF64 : integer;
    operand.shape.assign(buffer.shape, buffer.shape + buffer.ndim);
    operand.strides.assign(buffer.strides, buffer.strides + buffer.ndim);
    return true;
  }

 private:
  std::array<Py_buffer, kSlots> held_{};
  std::size_t count_ = 0;
};

// Releases the GIL within a scope.
class Unlocked {
 public:
  Unlocked() = default;
  Unlocked(const Unlocked&) = delete;
  Unlocked& operator=(const Unlocked&) = delete;
  ~Unlocked() { PyEval_RestoreThread(state_); }

  bool signal_raised() {
    PyEval_RestoreThread(state_);
    const bool raised = PyErr_CheckSignals() != 0;
    state_ = PyEval_SaveThread();
    return raised;
  }

 private:
  PyThreadState* state_ = PyEval_SaveThread();
};

PyObject* run_for_python(PyObject* /*module*/, PyObject* arguments) {
  PyObject *settings = nullptr, *arrays = nullptr;
  if (PyArg_ParseTuple(arguments, "O!O!", &PyList_Type, &settings, &PyList_Type, &arrays) == 0)
    return nullptr;
  std::array<double, Call::kNumbers> numbers{};
  for (std::size_t k = 0; k < numbers.size(); ++k) {
    numbers[k] = PyFloat_AsDouble(PyList_GetItem(settings, static_cast<Index>(k)));
  }
  if (PyErr_Occurred() != nullptr) return nullptr;
  try {
    Call call(numbers.data());
    Buffers buffers;
    Index place = 0;
    for (const Slot slot : call.slots) {
      PyObject* array = PyList_GetItem(arrays, place++);
      if (array == nullptr || !buffers.describe(array, slot >= kQ, call.operands[slot]))
        return nullptr;
    }
    Unlocked unlocked;
    Interrupt interrupt([&] { return unlocked.signal_raised(); });
    call.run(&interrupt);
  } catch (const Interrupted&) {
    return nullptr;
  } catch (const std::exception&) {
    PyErr_SetString(PyExc_MemoryError,
                    "tyler_jax ran out of memory. A solve holds about 28 matrices of p x p: reduce "
                    "the dimension.");
    return nullptr;
  }
  return PyErr_Occurred() != nullptr ? nullptr : Py_NewRef(Py_None);
}

// Takes the capsules of SciPy's Cython modules, and returns the handler for XLA.
PyObject* connect(PyObject* /*module*/, PyObject* capsules) {
  bool found = true;
  const auto bind = [&](auto& function, const char* name) {
    PyObject* capsule = PyDict_GetItemString(capsules, name);
    const char* signature = capsule != nullptr ? PyCapsule_GetName(capsule) : nullptr;
    found &= signature != nullptr && std::strstr(signature, ", int *") != nullptr;
    if (!found) return;
    function = reinterpret_cast<std::decay_t<decltype(function)>>(
        PyCapsule_GetPointer(capsule, signature));
  };
  bind(blas::trmm<float>, "strmm");
  bind(blas::trmm<double>, "dtrmm");
  bind(blas::syrk<float>, "ssyrk");
  bind(blas::syrk<double>, "dsyrk");
  bind(blas::trsm, "dtrsm");
  bind(blas::gemm, "dgemm");
  bind(blas::potrf, "dpotrf");
  bind(blas::syevd, "dsyevd");
  if (found) return PyCapsule_New(reinterpret_cast<void*>(kHandler), nullptr, nullptr);
  PyErr_SetString(PyExc_ImportError, "This SciPy has no BLAS with 32-bit indices.");
  return nullptr;
}

// Returns the widths that this processor can run, widest first.
PyObject* widths(PyObject* /*module*/, PyObject* /*unused*/) {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    const bool wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                      __builtin_cpu_supports("avx512vl");
    return wide ? Py_BuildValue("(sss)", "avx512", "avx2", "baseline")
                : Py_BuildValue("(ss)", "avx2", "baseline");
  }
#endif
  return Py_BuildValue("(s)", "baseline");
}

PyMethodDef methods[] = {{"run", run_for_python, METH_VARARGS, nullptr},
                         {"connect", connect, METH_O, nullptr},
                         {"widths", widths, METH_NOARGS, nullptr},
                         {nullptr, nullptr, 0, nullptr}};

PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "kernel", nullptr, 0, methods, nullptr, nullptr, nullptr, nullptr};

}  // namespace
}  // namespace tyler

PyMODINIT_FUNC TYLER_INIT() { return PyModuleDef_Init(&tyler::definition); }
