"""A worker: it reads pickled calls from its parent, and answers with log records and then the result."""

import gc
import logging
import os
import pickle
import sys
import traceback
from importlib import import_module
from typing import BinaryIO

from nightflow.tasks.lib.child_processes import collect_seldom, end_with_parent
from nightflow.tasks.lib.memory import release_memory


class _Replies(logging.Handler):
    """The stream of pickles to the parent, which also takes this process's log records."""

    def __init__(self, stream: BinaryIO) -> None:
        super().__init__()
        self._stream = stream

    def emit(self, record: logging.LogRecord) -> None:
        record.msg, record.args, record.exc_info = record.getMessage(), None, None
        self.send(record)

    def send(self, reply: object) -> None:
        self._stream.write(pickle.dumps(reply, protocol=5))
        self._stream.flush()


def work() -> None:
    end_with_parent()
    collect_seldom()
    replies, logger = _Replies(os.fdopen(os.dup(1), "wb")), logging.getLogger("nightflow")
    os.dup2(2, 1)  # what a library prints must not get among the replies
    logger.addHandler(replies)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    for module in sys.argv[1:]:
        import_module(module)
    gc.freeze()  # no collection need look at the modules again
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        try:
            replies.send((False, pickle.load(sys.stdin.buffer)()))
        except Exception as error:
            if not hasattr(error, "exit_code"):  # a bug, whose traceback does not survive pickling
                error.add_note("".join(traceback.format_exception(error)))
            replies.send((True, error))
        gc.collect()
        release_memory()


if __name__ == "__main__":
    work()
