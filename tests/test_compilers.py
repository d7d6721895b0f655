"""These tests cover the tools with which `.ci/accelerators` runs the GPU and TPU compilers."""

import pytest

from benchmarks.accelerators import cases, compilers, launches, offline, run

pytestmark = pytest.mark.backend_independent

HLO = """
%test (a: f32[]) -> pred[] {
  ROOT %less = pred[] fusion(%a), kind=kLoop, calls=%fused
}
%one (a: f32[]) -> f32[] {
  %a = f32[] parameter(0)
  ROOT %same = f32[] copy(%a)
}
%two (a: f32[]) -> f32[] {
  %begun = ((f32[]), f32[]) fusion-start(%a), calls=%fused
  %ended = f32[] fusion-done(%begun)
  ROOT %factor = (f32[5,5]{0,1}, s32[]) custom-call(%ended), custom_call_target="potrf"
}
%step (a: f32[]) -> f32[] {
  %part = f32[] get-tuple-element(%a), index=0
  %thrice = f32[] while(%a), condition=%test, body=%two, backend_config={"known_trip_count":{"n":"3"}}
  ROOT %branch = f32[] conditional(%a), branch_computations={%one, %two}
}
ENTRY %main (a: f32[]) -> f32[] {
  %before = f32[] fusion(%a), kind=kLoop, calls=%fused
  ROOT %loop = f32[] while(%a), condition=%test, body=%step, metadata={op_name="a/vmap(steps)/while"}
}
"""  # noqa: E501


def test_launches_multiply_fixed_loops_and_take_the_costlier_branch():
    assert launches.of_a_step(HLO) == 1 + 3 * 2 + 2


def test_a_figure_beyond_its_budget_is_reported():
    assert {(case.workload.shape, case.name) for case in cases.budgeted()} == set(cases.BUDGETS)
    row = {"shape": cases.ONE.shape, "case": "auto"}
    assert not run.excesses(row | {"launches": 39})
    assert "launches is 40" in run.excesses(row | {"launches": 40})[0]


def test_only_the_budgets_of_a_device_that_is_left_out_are_excused():
    radar = {"shape": cases.RADAR.shape, "case": "auto"}
    assert "tpu memory is 7" in run.excesses(radar | {"tpu memory": 7})[0]
    with pytest.raises(KeyError, match="tpu memory"):
        run.excesses(radar)
    assert not run.excesses(radar, ("gpu",))
    assert run.excesses({"shape": cases.ONE.shape, "case": "auto", "launches": 41}, ("gpu",))


def test_no_compiler_starts_outside_a_namespace_of_its_own(monkeypatch):
    monkeypatch.setattr(compilers.topologies, "get_topology_desc", pytest.fail)
    assert not offline.is_cut_off()
    with pytest.raises(RuntimeError, match="cuts the network off"):
        compilers.compile_for("tpu", abs, (2, 2), "float32", False)
