"""Whatever comes in, the outcome is a right answer or a clear error."""

import contextlib
import dis
import inspect
import json

import numpy as np
import pytest
from cases import CYCLIC, DATA, coal_rule
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from numpy.testing import assert_array_equal

import pdisorder as pd
from pdisorder import Model, PhaseType, paper

pytestmark = pytest.mark.filterwarnings(
    "ignore::pdisorder.DataWarning", "ignore::pdisorder.AccuracyWarning"
)
SEEDED = settings(
    derandomize=True,
    deadline=None,
    suppress_health_check=list(HealthCheck),
    report_multiple_bugs=False,
)
SIZES = st.one_of(st.floats(), st.floats(-120, 120).map(lambda x: 10**x), st.floats(0.1, 10))
WIDE = st.floats(-7, 7).map(lambda x: 10**x)
ODD_ARRAYS = arrays.arrays(
    st.sampled_from(["f8", ">f8", "f4", "i8", "u1", "?", "c16", "U2"]),
    arrays.array_shapes(min_dims=0, max_dims=2, min_side=0, max_side=4),
)


OUTCOMES = []


def answers(share):
    """At least this share of a property test's calls must be answered, and not refused."""

    def decorate(test):
        def counted(tmp_path):
            OUTCOMES.clear()
            test(*[tmp_path][: len(inspect.signature(test).parameters)])
            assert np.mean(OUTCOMES) >= share

        return counted

    return decorate


def inside(*numbers):
    """The limits that the manual states for rates and costs."""
    return all(1e-100 <= number <= 1e100 for number in numbers)


@contextlib.contextmanager
def or_a_clear_error(within_limits=False):
    """An error is clear if the package raised it itself, not NumPy or Python on its behalf."""
    try:
        yield
        OUTCOMES.append(True)
    except (TypeError, ValueError) as error:
        OUTCOMES.append(False)
        if within_limits:
            raise
        last = error.__traceback__
        while last.tb_next:
            last = last.tb_next
        ours = last.tb_frame.f_globals["__name__"].startswith("pdisorder")
        if not ours or dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] != "RAISE_VARARGS":
            raise


def assert_chances(values):
    assert ((np.asarray(values) >= 0) & (np.asarray(values) <= 1)).all()


@pytest.mark.parametrize(
    "form",
    [
        list,
        lambda x: x.astype("f4"),
        lambda x: x.astype("u1"),
        lambda x: x.astype(">f8"),
        lambda x: x.astype(object),
        lambda x: x.repeat(2)[::2],
        lambda x: np.frombuffer(x.tobytes()),
    ],
)
def test_the_form_of_an_array_does_not_matter(form):
    x, model = np.array([1.0, 1, 2, 5, 9]), coal_rule().model
    assert coal_rule().run(form(x)) == coal_rule().run(x)
    assert coal_rule(bin_width=1).run_counts(form(x)) == coal_rule(bin_width=1).run_counts(x)
    assert_array_equal(model.belief(form(x), form(x)), model.belief(x, x))
    assert_array_equal(CYCLIC.pdf(form(x)), CYCLIC.pdf(x))
    assert PhaseType.fit(form(x), 1, rng=0) == PhaseType.fit(x, 1, rng=0)


@answers(0.15)
@settings(SEEDED, max_examples=200)
@given(ODD_ARRAYS)
@pytest.mark.long
def test_odd_arrays(x):
    rule = coal_rule()
    for call in (
        lambda: rule.run(x).probability,
        lambda: rule.threshold(x),
        lambda: rule.model.posterior([], x),
        lambda: rule.model.belief(x, 3),
        lambda: coal_rule(bin_width=1).run_counts(x).probability,
        lambda: CYCLIC.cdf(x),
        lambda: CYCLIC.sf(CYCLIC.ppf(x)),
        lambda: PhaseType(x, CYCLIC.generator).sf(1),
        lambda: PhaseType([1], x).sf(1),
        lambda: PhaseType.fit(x, 1, rng=0).sf(1),
        lambda: paper.flow(rule.model, x, [1, 0, 0]),
        lambda: paper.jump(rule.model, x),
        lambda: (rate := pd.estimate_rate(x).rate) / (1 + abs(rate)),
    ):
        with or_a_clear_error():
            assert_chances(call())


@answers(0.3)
@settings(SEEDED, max_examples=200)
@given(SIZES, SIZES, SIZES, SIZES)
@pytest.mark.long
def test_huge_and_tiny_rates_in_the_posterior(rate, before, after, time):
    valid = inside(rate, before, after) and 1e-12 <= after / before <= 1e12 and 0 <= time <= 1e150
    with or_a_clear_error(valid):
        found = Model(PhaseType.exponential(rate), before, after).posterior([], time)
        growth = rate + (before - after)
        with np.errstate(all="ignore"):
            odds = rate * (np.expm1(growth * time) / growth if growth * time else time)
        assert found == pytest.approx(1 if odds > 1e20 else odds / (1 + odds), rel=1e-8, abs=1e-290)


@answers(0.9)
@settings(SEEDED, max_examples=40)
@given(st.integers(1, 3), WIDE, WIDE, WIDE)
def test_huge_and_tiny_rates_in_solve(order, before, after, cost):
    with or_a_clear_error(1e-12 <= after / before <= 1e12):
        rule = pd.solve(
            Model(PhaseType.erlang(order, order), before, after), delay_cost=cost, rtol=0.01
        )
        assert_chances(
            [max(rule.risk - rule.error, 0), rule.false_alarm, *rule.threshold([0, 1, 100])]
        )
        # Ringing at a fixed time is one of the rules on offer.
        times = np.linspace(0, 30, 300)
        assert rule.risk - rule.error <= (rule.model.prior.sf(times) + cost * times).min()


@answers(0.3)
@settings(SEEDED, max_examples=40)
@given(st.integers(1, 3), SIZES, WIDE, WIDE, SIZES)
def test_huge_and_tiny_rates_in_value_iteration(order, rate, before, after, cost):
    valid = inside(rate, before * rate, after * rate, cost) and 1e-12 < after / before < 1e12
    with or_a_clear_error(valid):
        model = Model(PhaseType.erlang(order, rate), before * rate, after * rate)
        value = pd.value_iteration(model, delay_cost=cost, resolution=4, max_iter=20)
        assert_chances([value.risk, value.error, *value(np.eye(order + 1))])


CELLS = [
    "1",
    "2.5",
    "3,5",
    "",
    "NA",
    "x",
    '"',
    "time",
    "2020-01-31",
    "1/2/20",
    "10:00",
    "1e999",
    "#",
]
TEXTS = st.lists(st.sampled_from([*CELLS, *",;\t \n\n\n\r"]), max_size=30).map("".join)


@answers(0.05)
@settings(SEEDED, max_examples=600)
@given(st.one_of(st.binary(max_size=40), TEXTS.map(str.encode)))
@pytest.mark.long
def test_odd_files(tmp_path, raw):
    (tmp_path / "odd").write_bytes(raw)
    with or_a_clear_error():
        times = pd.read_events(tmp_path / "odd")
        assert (times == np.sort(times)).all()
    with or_a_clear_error():
        assert not (pd.read_counts(tmp_path / "odd") < 0).any()
    with pytest.raises(ValueError, match="odd"):
        pd.load(tmp_path / "odd")


def spoil(record, data):
    """Replace one value, at any depth."""
    key = data.draw(
        st.sampled_from(list(record) if isinstance(record, dict) else range(len(record)))
    )
    if isinstance(record[key], dict | list) and record[key] and data.draw(st.integers(0, 4)):
        spoil(record[key], data)
    else:
        record[key] = data.draw(
            st.one_of(SIZES, st.integers(), st.sampled_from([None, "x", [], {}]))
        )
    return json.dumps(record).encode()


@answers(0.1)
@settings(SEEDED, max_examples=200)
@given(st.data())
@pytest.mark.long
def test_a_spoilt_detector(tmp_path, data):
    record = json.loads((DATA / "version-1" / "detector.json").read_text())
    (tmp_path / "odd").write_bytes(spoil(record, data))
    with or_a_clear_error():
        detector = pd.load(tmp_path / "odd")
        detector.update(1900.0)
        assert_chances(detector.probability)


@answers(0.1)
@settings(SEEDED, max_examples=200)
@given(st.data())
def test_a_spoilt_value_function(tmp_path, data):
    with np.load(DATA / "version-1" / "value.npz") as saved:
        header = np.frombuffer(spoil(json.loads(saved["header"].tobytes()), data), np.uint8)
        np.savez(tmp_path / "odd.npz", header=header, table=saved["table"])
    with or_a_clear_error():
        assert_chances(pd.load(tmp_path / "odd.npz")(np.eye(3)))
