"""Nothing that is finished, or the user's own, is lost; and no answer is about something else."""

import resource

import pytest

from cobre_cli import Study
from cobre_core import InputError, OutputError
from cobre_core.errors import InterruptedRunError
from tests.support import cobre, hydro, solved, thermal


@pytest.fixture
def lake(small):
    def made(cost=10, inflows=(0, 0)):
        plants = {"hydros": [hydro("Lake", 8.64, inflows)], "thermals": [thermal("Gas", cost, 99)]}
        return small([80, 80], **plants)

    return made


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_stopped_run_never_takes_a_finished_ones_place(case):
    made = case("tutorial")
    solved(made, scenarios=2, iterations=3)
    before, study = contents(made.output), made.study()
    with pytest.raises(InterruptedRunError, match="finished policy from before it stays"):
        for _ in study.train(iterations=5):
            study._session.stop_requested = True
    with pytest.raises(InterruptedRunError, match="finished one from before it stays"):
        study.simulate(scenarios=500)
    assert before.items() <= contents(made.output).items()
    assert [row.iteration for row in made.study().train(iterations=4, resume=True)] == [3, 4]


def test_a_what_if_does_not_train_into_its_bases_policy(case):
    both = case("faults/strain/inherited-policy-path").path
    with pytest.raises(InputError, match=r"policy\.path.*the base"):
        Study.load(both / "case").run(iterations=1)


def test_only_what_is_as_it_was_left_is_replaced(lake, tmp_path):
    a, b = (solved(lake(cost)).results for cost in (10, 20))
    writers = {
        b.path / "report.html": b.report,
        b.path / "compare.html": lambda **f: a.compare(b, report=b.path / "compare.html", **f),
        tmp_path / "csv/buses.csv": lambda **f: b.export(tmp_path / "csv", **f),
        tmp_path / "all.xlsx": lambda **f: b.export(tmp_path / "all.xlsx", **f),
    }
    for path, write in writers.items():
        write()
        write()
        path.write_bytes(edited := path.read_bytes() + b"mine")
        with pytest.raises(InputError, match=path.name):
            write()
        assert path.read_bytes() == edited
        write(force=True)
        assert not path.read_bytes().endswith(b"mine")


@pytest.mark.parametrize("side", [0, 1])
def test_no_comparison_outlives_either_run(lake, side):
    a, b = studies = [solved(lake(cost)) for cost in (10, 20)]
    a.results.compare(b.results, report=(page := b.results.path / "compare.html"))
    studies[side].simulate(scenarios=1)
    assert not page.exists()


def test_verify_covers_the_policy(lake):
    results = solved(lake()).results
    (cuts := next(results.path.glob("policy/cuts-*"))).write_bytes(cuts.read_bytes()[:-9])
    with pytest.raises(OutputError, match=cuts.name):
        results.verify()


def test_a_full_disk_is_an_output_error(case, tmp_path):
    output = solved(case("regional"), iterations=1).results.path
    code, _, text = cobre(
        *("export", output, "--to", tmp_path / "all.xlsx", "--all-columns"),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096)),
    )
    assert (code, "Traceback" in text) == (2, False)


def test_an_assessment_counts_only_for_the_policy_that_it_measured(case, tmp_path):
    made = case("cascade")
    good, rough = (solved(made, iterations=n, output=tmp_path / str(n)) for n in (30, 1))
    assert not rough.assess(policy=good.results.path, paths=4)["is_own"]
    cost = good.results.compare(rough.results)["cost"]
    assert cost["policy_gaps"][1] is None
    assert cost["unsettled"][1] and not cost["unsettled"][0]


def test_compare_lists_changed_planes_and_a_changed_boundary(case, tmp_path):
    both = case("faults/strain/compare-other-planes").path
    a, b = (Study.load(both / name).run(iterations=1, scenarios=1) for name in ("base", "case"))
    assert {row["field"] for row in a.compare(b)["inputs"]} == {"planes"}
    three, runs = case("faults/strain/compare-other-boundary").path, []
    for name in ("source", "revised"):
        Study.load(three / name, output=three / "source/output").run(iterations=2)
        runs.append(Study.load(three / "case", output=tmp_path / name).run(scenarios=1))
    assert [row["field"] for row in runs[0].compare(runs[1])["inputs"]] == ["boundary"]


def test_one_noisy_scenario_gives_no_interval(case, lake):
    both = case("faults/reported/compare-one-scenario").path
    a, b = (Study.load(both / name).run(iterations=2) for name in ("base", "study"))
    assert [a.compare(b)["cost"][key] for key in ("half_width", "within_noise")] == [None, None]
    cost = solved(lake()).results.compare(solved(lake(20)).results)["cost"]
    assert (cost["half_width"], cost["within_noise"]) == (0, False)


def test_compare_values_the_water_that_is_left(lake):
    """The lake holds 2,400 MWh. B must keep half of it, and burns gas at 10 instead."""
    keeper = lake()
    row = {"hydro_id": 0, "stage_id": 1, "min_storage_hm3": 4.32}
    keeper.put_table("constraints/hydro_bounds", [row])
    found = solved(lake()).results.compare(solved(keeper).results)
    water = found["water_left"]
    assert found["cost"]["difference"] == pytest.approx(12_000)
    assert (water["stored_gwh"]["difference"], water["price"]) == pytest.approx((1.2, 10))
    assert water["net_cost"]["difference"] == pytest.approx(0, abs=1e-6)


def test_final_storage_is_dated_at_its_stages_end(lake):
    results = solved(lake()).results
    assert results.overview()["end_dates"] == ["2030-01-02", "2030-01-03"]
    assert '"2030-01-03"' in results.report().read_text()
