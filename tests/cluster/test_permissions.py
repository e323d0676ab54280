"""A study on a server with accounts, where a colleague may edit but not delete."""

import secrets
from pathlib import Path

import pytest
from mlflow.exceptions import MlflowException
from mlflow.server.auth.client import AuthServiceClient

from tests.cluster.tools import serve_mlflow
from tests.helpers import runs
from tests.studies.tools import curves_in_csv, curves_in_mlflow, nested, write_study

pytestmark = pytest.mark.slow
# Without the cache, the server would hash the password again for each request.
ACCOUNTS = """[mlflow]
default_permission = READ
database_uri = sqlite:///accounts.db
admin_username = admin
auth_cache_ttl_seconds = 600
"""


def test_a_colleague_who_may_not_delete_repeats_and_edits_a_study(
    pagnn, commands, start, monkeypatch
):
    password = secrets.token_hex()
    keys = {"MLFLOW_AUTH_ADMIN_PASSWORD": password, "MLFLOW_FLASK_SERVER_SECRET_KEY": password}
    Path("accounts.ini").write_text(ACCOUNTS)
    keys["MLFLOW_AUTH_CONFIG_PATH"] = str(Path("accounts.ini").resolve())
    address = serve_mlflow(start, "--app-name=basic-auth", **keys)

    def log_in(name):
        monkeypatch.setenv("MLFLOW_TRACKING_URI", address.replace("//", f"//{name}:{password}@"))

    log_in("admin")
    said = pagnn("study", write_study(methods=["wiener", "rzf-perfect"])).out
    assert f"  Chart   {address}/#/" in said
    assert password not in said
    client = runs()[0]
    accounts = AuthServiceClient(client.tracking_uri)
    accounts.create_user("colleague", password)
    experiment = client.get_experiment_by_name("mine").experiment_id
    accounts.grant_user_permission("colleague", "experiment", experiment, "EDIT")
    client.delete_run(nested()[1][0].info.run_id)

    log_in("colleague")
    with pytest.raises(MlflowException, match=r"(?i)permission"):
        runs()[0].delete_run(nested()[1][0].info.run_id)
    pagnn("study", "mine.yaml")
    assert curves_in_mlflow() == curves_in_csv()
    pagnn("study", write_study(settings={"data.speed_kmh": 3}))
    assert curves_in_mlflow() == curves_in_csv()
    unfolded = [run for run in runs()[1] if "mlflow.parentRunId" not in run.data.tags]
    assert sorted(run.info.run_name for run in unfolded) == ["mine", "wiener"]
