"""The process of one case: `worker.py module.function JSON`. It talks to `scheduler.py` in lines of JSON."""

import importlib
import json
import os
import queue
import signal
import sys
import threading
import time
import traceback

_orders = queue.SimpleQueue()
_reports = None


def wait_for_turn(started):
    """Return once all other cases are suspended, with the seconds that this one was awake from `started` until now."""
    ready = time.monotonic()
    print(json.dumps({"state": "ready"}), file=_reports, flush=True)
    pauses = json.loads(_orders.get())
    return ready - started - sum(max(0, min(end, ready) - max(start, started)) for start, end in pauses)


def _listen():
    for line in sys.stdin:
        _orders.put(line)
    # The scheduler has died, and nothing else would end this process and its children.
    os.killpg(os.getpid(), signal.SIGKILL)


def main():
    global _reports
    # Whatever else is printed goes to the log.
    _reports = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    threading.Thread(target=_listen, daemon=True).start()
    module, function = sys.argv[1].split(".")
    try:
        outcome = {
            "state": "done",
            **getattr(importlib.import_module(module), function)(**json.loads(sys.argv[2])),
        }
    except Exception as error:
        outcome = {
            "state": "failed",
            "note": f"{type(error).__name__}: {error}",
            "log": traceback.format_exc(),
        }
    print(json.dumps(outcome), file=_reports, flush=True)


if __name__ == "__main__":
    # Cases import this module by its name, and must find the same queue.
    importlib.import_module("worker").main()
