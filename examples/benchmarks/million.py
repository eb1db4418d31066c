"""wire(20), of a million levels, on two cores."""

from measuring import in_new_process, verdict
from windows import one_wire

if __name__ == "__main__":
    (_, row), peak = in_new_process(one_wire, 20, 2)
    print(
        f"\nwire(20) on two threads: {row}, {peak:.0f} MB, target 12000 MB: {verdict(peak < 12000)}"
    )
