"""Compile once what each of the tests' processes would compile again, some against the clock."""

import compileall
from pathlib import Path

import fusionnet
from fusionnet.kernels import warm_up

if __name__ == "__main__":
    compileall.compile_dir(Path(fusionnet.__file__).parent, quiet=1)
    # The monitor and the rules have kernels of their own, which only a run reaches.
    for scenario, rule in ("ring-tracking", "ledger"), ("convoy", "ledger"), ("airspace", "ci"):
        fusionnet.run(scenario, rule=rule, transport="sim", duration=2, warmup=0)
    warm_up()
