from itertools import count

import pytest
from hypothesis import settings

from cobre_sddp.lp.warm_up import ensure_compiled
from tests.support import Case, Small

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=150
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def compiled():
    ensure_compiled(lambda: None)


@pytest.fixture
def case(tmp_path):
    """Makes copies of cases, by name."""
    numbers = count()
    return lambda name, layout="0.9": Case(name, tmp_path / f"case {next(numbers)}", layout)


@pytest.fixture
def small(tmp_path):
    """Makes cases from a few numbers."""
    numbers = count()
    return lambda *load, **parts: Small(tmp_path / f"small {next(numbers)}", load, **parts)
