"""What importing nomagym needs."""

import subprocess
import sys

import pytest

from common import run_python


def test_importing_loads_no_heavy_library():
    heavy = {"torch", "cvxpy", "matplotlib"}
    code = f"import sys, nomagym, nomagym_agents; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.longer
def test_disabling_numba_gets_a_clear_message():
    done = run_python("import nomagym; nomagym.load_scenario().sample(0)", NUMBA_DISABLE_JIT="1")
    assert done.stderr.strip().endswith("unset NUMBA_DISABLE_JIT")
