"""Runs another script with the remaining arguments, then prints the process's peak memory."""

import json
import re
import runpy
import sys
from pathlib import Path

sys.argv = sys.argv[1:]
sys.dont_write_bytecode = True
runpy.run_path(sys.argv[0], run_name="__main__")
kilobytes = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
print(json.dumps({"megabytes": kilobytes * 1024 / 1e6}))
