"""Run every demo. Pictures go to ./output. With --quick, at the size that the tests use."""

import subprocess
import sys
from pathlib import Path

here = Path(__file__)
for script in [*sorted(here.parent.glob("*.py")), *sorted(here.parent.glob("paper/*.py"))]:
    if script.name not in (here.name, "setting.py"):
        print(f"== {script.relative_to(here.parent)}", flush=True)
        subprocess.run([sys.executable, script, *sys.argv[1:]], check=True)
