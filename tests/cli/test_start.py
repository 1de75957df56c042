import subprocess
import sys


def test_the_libraries_load_without_most_of_scipy_which_a_user_can_still_import():
    program = """
import sys
from lrv_lightning.cli.common import loading_libraries
with loading_libraries():
    import lrv_lightning.cli.job
    print("scipy.signal.windows" in sys.modules, "scipy.stats" in sys.modules)
    if sys.argv[1] == "meanwhile":
        from scipy.signal import lfilter
import scipy.signal
print(scipy.signal.lfilter([1], [1, -1], [1.0, 2.0]).tolist())
"""
    for moment in ("meanwhile", "afterwards"):
        printed = subprocess.check_output([sys.executable, "-c", program, moment], text=True)
        assert printed == "False False\n[1.0, 3.0]\n"
