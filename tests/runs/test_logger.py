import pytest
from mlflow.exceptions import MlflowException

from pagnn_lightning.atomic import replacing
from pagnn_lightning.runs.record.logger import JOURNAL, JournalLogger
from pagnn_lightning.runs.record.store import Store


def attached(client, run_id, folder):
    logger = JournalLogger()
    logger.attach(client, run_id, folder)
    logger.detach()  # The test decides when to send.
    return logger


def test_metrics_survive_an_outage_and_a_kill_and_arrive_once(project, monkeypatch):
    client = Store.locate().connect()
    run_id = client.create_run("0").info.run_id
    logger = attached(client, run_id, project)
    logger.log_metrics({"loss": 3.0}, 0)
    logger.send()
    logger.log_metrics({"loss": 2.0}, 1)

    def down(*_, **__):
        raise MlflowException("down")

    with monkeypatch.context() as patch:
        patch.setattr(client, "log_batch", down)
        with pytest.raises(MlflowException):
            logger.send()
    with (project / JOURNAL).open("a") as journal:
        journal.write('\0\0\n{"key": "cut sh')

    logger = attached(client, run_id, project)
    logger.log_metrics({"loss": 1.0}, 2)
    attached(client, run_id, project).send()
    assert [point.value for point in client.get_metric_history(run_id, "loss")] == [3, 2, 1]


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path):
    path = tmp_path / "last.ckpt"
    path.write_text("good")

    def write_half():
        with replacing(path) as draft:
            draft.write_text("ha")
            raise OSError("disk full")

    with pytest.raises(OSError, match="disk full"):
        write_half()
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("last.ckpt", "good")]
