// The extension module, with one entry point for Python and one for XLA's foreign function
// interface (FFI). No other file depends on either. `_cpu/__init__.py` loads the module, and
// `_cpu/calls.py` calls it.

#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include <deque>

#include "binding/batch.h"
#include "xla/ffi/api/ffi.h"

namespace tyler {
namespace {

namespace ffi = xla::ffi;
using Names = std::string_view;  // A list of names, separated by spaces.

constexpr const char* kNoMemory =
    "tyler_jax ran out of memory. A solve holds about 28 matrices of p x p: reduce the dimension.";

// Adds an XLA buffer to the call under the first of the names, and removes that name from the list.
void add(Call& call, Arrays BatchMember::* in_or_out, Names& names, ffi::AnyBuffer buffer,
         Axes& strides) {
  const std::string_view name = names.substr(0, names.find(' '));
  names.remove_prefix(std::min(name.size() + 1, names.size()));
  const ffi::DataType type = buffer.element_type();
  const Type real = type == ffi::F32 || type == ffi::C64 ? Type::kF32 : Type::kF64;
  const View view{static_cast<char*>(buffer.untyped_data()), type == ffi::S32 ? Type::kI32 : real,
                  type == ffi::C64 || type == ffi::C128};
  const auto shape = buffer.dimensions();
  strides.resize(shape.size());
  auto stride = static_cast<Index>(ffi::ByteWidth(type));
  for (std::size_t axis = shape.size(); axis-- > 0; stride *= shape[axis]) strides[axis] = stride;
  call.add(in_or_out, name, view, shape.size(), shape.begin(), strides.data());
}

ffi::Error run_for_xla(ffi::Dictionary settings, Names inputs, Names outputs, ffi::RemainingArgs in,
                       ffi::RemainingRets out) try {
  Call call;
  for (auto name = settings.begin(); name != settings.end(); ++name) {
    const bool is_string = settings.isa<std::string_view>(name);
    call.settings.set(*name, is_string ? *settings.get<std::string_view>(*name) : "",
                      is_string ? 0 : *settings.get<double>(*name));
  }
  Axes strides;
  for (std::size_t k = 0; k < in.size(); ++k)
    add(call, &BatchMember::in, inputs, *in.get<ffi::AnyBuffer>(k), strides);
  for (std::size_t k = 0; k < out.size(); ++k)
    add(call, &BatchMember::out, outputs, **out.get<ffi::AnyBuffer>(k), strides);
  call.run(nullptr);
  return ffi::Error::Success();
} catch (const std::invalid_argument& error) {
  return ffi::Error::InvalidArgument(error.what());
} catch (const std::exception&) {
  return {ffi::ErrorCode::kResourceExhausted, kNoMemory};
}

XLA_FFI_DEFINE_HANDLER(kHandler, run_for_xla,
                       ffi::Ffi::Bind()
                           .Attr<ffi::Dictionary>("settings")
                           .Attr<Names>("inputs")
                           .Attr<Names>("outputs")
                           .RemainingArgs()
                           .RemainingRets());

// Keeps the buffer of one of the caller's arrays acquired for the duration of a call.
struct BufferGuard {
  Py_buffer buffer{};
  ~BufferGuard() { PyBuffer_Release(&buffer); }

  void add(Call& call, Arrays BatchMember::* in_or_out, std::string_view name, PyObject* array) {
    const int flags = in_or_out == &BatchMember::out ? PyBUF_RECORDS : PyBUF_RECORDS_RO;
    if (PyObject_GetBuffer(array, &buffer, flags) != 0) throw Interrupted();
    const std::string_view format = buffer.format;
    const char code = format.back();
    const Type narrowest = std::strchr("bhilq", code) != nullptr ? Type::kI8 : Type::kU8;
    const auto integer_type =
        static_cast<Type>(static_cast<int>(narrowest) + std::ilogb(buffer.itemsize));
    const Type type = code == 'f' ? Type::kF32 : code == 'd' ? Type::kF64 : integer_type;
    call.add(in_or_out, name,
             {static_cast<char*>(buffer.buf), type, format.find('Z') != format.npos}, buffer.ndim,
             buffer.shape, buffer.strides);
  }
};

// Takes the GIL back. While Python shuts down it unwinds the stack of any other thread that asks
// for the GIL, which would abort the process at the next destructor. Such a thread sleeps here for
// ever instead, as Python makes it do from version 3.14.
__attribute__((noinline)) void acquire_gil(PyThreadState* state) {
  struct HangOnUnwind {
    bool returned = false;
    ~HangOnUnwind() {
      if (returned) return;
      for (;;) pause();
    }
  } guard;
  PyEval_RestoreThread(state);
  guard.returned = true;
}

// Releases the GIL within a scope.
struct GilRelease {
  PyThreadState* state = PyEval_SaveThread();
  ~GilRelease() { acquire_gil(state); }

  // Tells whether a signal's handler, or the function `check`, raises an exception.
  bool raised(PyObject* check) {
    acquire_gil(state);
    if (PyErr_CheckSignals() == 0) Py_XDECREF(PyObject_CallNoArgs(check));
    const bool failed = PyErr_Occurred() != nullptr;
    state = PyEval_SaveThread();
    return failed;
  }
};

std::string_view text(PyObject* object) {
  return PyUnicode_Check(object) ? PyUnicode_AsUTF8AndSize(object, nullptr) : "";
}

// Implements `kernel.run(settings, inputs, outputs, check)`. The first three are dicts by name, and
// `check` is called now and then so that it can cancel the call by raising an exception.
PyObject* run_for_python(PyObject* /*module*/, PyObject* arguments) try {
  PyObject *settings = nullptr, *in = nullptr, *out = nullptr, *name = nullptr, *value = nullptr;
  PyObject* check = nullptr;
  if (PyArg_ParseTuple(arguments, "OOOO", &settings, &in, &out, &check) == 0) return nullptr;
  Call call;
  for (Py_ssize_t k = 0; PyDict_Next(settings, &k, &name, &value) != 0;) {
    if (value == Py_None) continue;
    call.settings.set(text(name), text(value),
                      PyUnicode_Check(value) ? 0 : PyFloat_AsDouble(value));
  }
  if (PyErr_Occurred() != nullptr) return nullptr;
  std::deque<BufferGuard> buffers;
  for (const auto& [arrays, in_or_out] :
       {std::pair{in, &BatchMember::in}, {out, &BatchMember::out}}) {
    for (Py_ssize_t k = 0; PyDict_Next(arrays, &k, &name, &value) != 0;)
      buffers.emplace_back().add(call, in_or_out, text(name), value);
  }
  {
    GilRelease released;
    Interrupt interrupt([&] { return released.raised(check); });
    call.run(&interrupt);
  }
  return PyErr_Occurred() != nullptr ? nullptr : Py_NewRef(Py_None);
} catch (const Interrupted&) {  // Python's exception is already set.
  return nullptr;
} catch (const std::invalid_argument& error) {
  return PyErr_Format(PyExc_ValueError, "%s", error.what());
} catch (const std::exception&) {
  return PyErr_Format(PyExc_MemoryError, "%s", kNoMemory);
}

// Takes the BLAS and LAPACK routines from the capsules of SciPy's Cython modules, and returns the
// FFI handler for XLA.
PyObject* connect(PyObject* /*module*/, PyObject* capsules) {
  bool found = true;
  const auto bind = [&](auto& routine, const char* name) {
    PyObject* capsule = PyDict_GetItemString(capsules, name);
    const char* signature = capsule != nullptr ? PyCapsule_GetName(capsule) : nullptr;
    found &= signature != nullptr && std::strstr(signature, ", int *") != nullptr;
    if (!found) return;
    routine.address =
        reinterpret_cast<decltype(routine.address)>(PyCapsule_GetPointer(capsule, signature));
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

// Returns the names of the SIMD widths that this processor supports, widest first.
PyObject* widths(PyObject* /*module*/, PyObject* /*unused*/) {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    const bool has_avx512 = __builtin_cpu_supports("avx512f") &&
                            __builtin_cpu_supports("avx512dq") &&
                            __builtin_cpu_supports("avx512vl");
    return has_avx512 ? Py_BuildValue("(sss)", "avx512", "avx2", "baseline")
                      : Py_BuildValue("(ss)", "avx2", "baseline");
  }
#endif
  return Py_BuildValue("(s)", "baseline");
}

PyObject* threads(PyObject* /*module*/, PyObject* /*unused*/) {
  return PyLong_FromSsize_t(cores::limit());
}

PyObject* set_threads(PyObject* /*module*/, PyObject* arguments) {
  Py_ssize_t count = 0;
  if (PyArg_ParseTuple(arguments, "n", &count) == 0) return nullptr;
  cores::set_limit(count);
  return Py_NewRef(Py_None);
}

PyObject* set_quota(PyObject* /*module*/, PyObject* arguments) {
  Py_ssize_t count = 0;
  if (PyArg_ParseTuple(arguments, "n", &count) == 0) return nullptr;
  cores::quota = std::max<Index>(count, 1);
  return Py_NewRef(Py_None);
}

// Returns a list of how many jobs each worker has been given since the process began, for tests.
PyObject* jobs_per_worker(PyObject* /*module*/, PyObject* /*unused*/) try {
  const Worker* workers = Worker::all();
  PyObject* counts = PyList_New(cores::kMaxThreads);
  for (Index k = 0; counts != nullptr && k < cores::kMaxThreads; ++k) {
    PyObject* count = PyLong_FromSsize_t(workers[k].jobs_posted());
    if (count == nullptr || PyList_SetItem(counts, k, count) != 0) Py_CLEAR(counts);
  }
  return counts;
} catch (const std::bad_alloc&) {
  return PyErr_NoMemory();
}

PyMethodDef methods[] = {{"run", run_for_python, METH_VARARGS, nullptr},
                         {"connect", connect, METH_O, nullptr},
                         {"widths", widths, METH_NOARGS, nullptr},
                         {"threads", threads, METH_NOARGS, nullptr},
                         {"set_threads", set_threads, METH_VARARGS, nullptr},
                         {"set_quota", set_quota, METH_VARARGS, nullptr},
                         {"jobs_per_worker", jobs_per_worker, METH_NOARGS, nullptr},
                         {nullptr, nullptr, 0, nullptr}};

PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "kernel", nullptr, 0, methods, nullptr, nullptr, nullptr, nullptr};

}  // namespace
}  // namespace tyler

PyMODINIT_FUNC TYLER_INIT() { return PyModuleDef_Init(&tyler::definition); }
