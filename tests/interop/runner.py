"""Runs the test_*.py files against one scene, and prints the parties' logs if any test fails."""

import contextlib
import sys
import tempfile
import unittest

import scene


def print_logs():
    for log in sorted(scene.WORK.glob("*.log")):
        lines = log.read_text(errors="replace").splitlines()
        print(f"--- end of {log.name}", *lines[-25:], sep="\n")


def main():
    loader = unittest.TestLoader()
    loader.testNamePatterns = [f"*{part}*" for part in sys.argv[1:]] or None
    suite = loader.discover(str(scene.HERE))
    total = suite.countTestCases()
    passed = 0
    # Chromium's children may still be writing to their profile at the end.
    directory = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    with directory as work, contextlib.chdir(work):
        try:
            parties = scene.start()
        except (OSError, RuntimeError) as error:
            print(f"the scene did not start: {error}")
        else:
            result = unittest.TextTestRunner(sys.stdout, verbosity=2).run(suite)
            total -= len(result.skipped)
            not_passed = result.failures + result.errors + result.skipped
            passed = result.testsRun - len(not_passed)
            for party in parties:
                party.kill()
                party.wait()
        if passed < total:
            print_logs()
    print(f"interop: {passed} passed, {total - passed} failed")
    return 0 if 0 < passed == total else 1


if __name__ == "__main__":
    sys.exit(main())
