import os
import time

import pytest

from drivers.worker import Worker, WorkerError


async def test_a_failed_late_or_crashed_job_does_not_spoil_the_next():
    worker = Worker()
    try:
        for job, argument, cause in (
            (int, "x", "ValueError"),
            (time.sleep, 60, "no result"),
            (os._exit, 1, "died"),
        ):
            with pytest.raises(WorkerError, match=cause):
                await worker.run(job, argument, deadline_s=0.2 if job is time.sleep else 60)
            assert await worker.run(os.getpid, deadline_s=60) != os.getpid()
    finally:
        worker.close()
