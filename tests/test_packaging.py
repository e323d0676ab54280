"""The package as users install it, and the Docker files."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
import yaml

from tests.helpers import REPOSITORY, TINY, sampled

DOCKERFILE = REPOSITORY / "docker/Dockerfile"


def run(*command, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def assert_works(environment, folder):
    """Train, test and use the shipped weights in an empty folder, with that environment's copy."""
    folder.mkdir()
    where = "import pagnn_lightning; print(pagnn_lightning.__file__)"
    package = Path(run(environment / "bin/python", "-c", where, cwd=folder).strip()).parent
    assert package.is_relative_to(environment)
    assert (package / "py.typed").exists()
    assert (package / "weights/precoding-adaptive-ula.safetensors").exists()
    pagnn = environment / "bin/pagnn"
    run(pagnn, "fit", "--config", "precoding/pagnn", *TINY, "--run.dir=run", cwd=folder)
    assert "test/sum_rate" in run(pagnn, "test", "--ckpt_path", "run/best.ckpt", cwd=folder)


@pytest.mark.slow
@pytest.mark.parametrize("route", sampled(["wheel", "git"]))
def test_an_installed_package_works_outside_the_checkout(tmp_path, route):
    environment = tmp_path / "environment"
    run(sys.executable, "-m", "venv", environment)
    pip = [environment / "bin/pip", "--quiet"]
    if route == "wheel":
        run(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, REPOSITORY)
        (source,) = tmp_path.glob("*.whl")
    else:
        source = f"git+{REPOSITORY.as_uri()}"
    run(*pip, "install", "--no-deps", source)
    # The dependencies are borrowed. The Dockerfile's test installs them afresh.
    (packages,) = environment.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    assert_works(environment, tmp_path / "empty")


@pytest.mark.exhaustive
def test_the_dockerfiles_install_steps_work_in_a_clean_environment(tmp_path):
    environment, context = tmp_path / "environment", tmp_path / "context"
    context.mkdir()
    run(sys.executable, "-m", "venv", environment)
    path = f"{environment / 'bin'}{os.pathsep}{os.environ['PATH']}"
    for line in DOCKERFILE.read_text().replace("\\\n", "").splitlines():
        if line.startswith("COPY"):
            *sources, target = line.split()[1:]
            for source in (REPOSITORY / name for name in sources):
                (shutil.copytree if source.is_dir() else shutil.copy)(source, context / target)
        elif line.startswith("RUN pip"):
            variables = os.environ | {"PATH": path, "TORCH_BUILD": ""}
            run("sh", "-c", line.removeprefix("RUN"), cwd=context, env=variables)
    run(environment / "bin/pip", "check")
    run(environment / "bin/python", "-c", "import psycopg2")
    assert_works(environment, tmp_path / "empty")
    shutil.rmtree(environment)


def test_the_dockerfile_passes_hadolint_and_drops_root():
    run(Path(sys.executable).with_name("hadolint"), DOCKERFILE)
    assert re.findall(r"^USER (\w+)", DOCKERFILE.read_text(), re.MULTILINE) == ["1000"]


def test_the_image_has_the_compiler_that_triton_needs():
    assert re.search(r"apt-get install .* gcc libc6-dev", DOCKERFILE.read_text())


def test_compose_publishes_on_loopback_alone_and_holds_no_password():
    services = yaml.safe_load((REPOSITORY / "docker/compose.yaml").read_text())["services"].values()
    assert [port for service in services for port in service.get("ports", [])] == [
        "127.0.0.1:5000:5000"
    ]
    variables = [item for service in services for item in service["environment"].items()]
    passwords = [value for name, value in variables if "PASSWORD" in name]
    assert len(passwords) == 2
    assert all(value.startswith("${POSTGRES_PASSWORD:?") for value in passwords)


def test_the_trainer_is_not_process_1_and_its_gpus_share_the_papers_batch():
    def trainer(name):
        return yaml.safe_load((REPOSITORY / "docker" / name).read_text())["services"]["trainer"]

    assert trainer("compose.yaml")["init"] is True
    command = trainer("compose.gpu.yaml")["command"]
    assert command[command.index("--data.shares_batch") + 1] == "true"
