"""`lemd compose` and the files in deploy/, as the real tools read them."""

import json
import os
import re
import shutil
import subprocess
import sysconfig
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harness.markets import DAY, random_case
from lemd.errors import InputError
from lemd.formats.folder import write_case
from lemd.formats.market_file import market_digest, read_market
from lemd.formats.node_file import read_node
from lemd.scaffold.compose_file import service_name
from lemd.scaffold.container import await_certificates, made_up_reading, publish_certificate
from lemd.scaffold.deployment import adapt_trial, plan_deployment, write_deployment
from lemd.transport.identity import read_certificates, read_identity

ROOT = Path(__file__).resolve().parents[2]
DEPLOY = ROOT / "deploy"
EXAMPLE = ROOT / "configs/example"
ODD_IDS = ["no", "$HOME ${X:?}", 'a": [#', "Müller", "A b", "a-b", "-x", "屋🏠", "it's `id`"]


def tool(name, *arguments):
    found = shutil.which(name, path=f"{sysconfig.get_path('scripts')}:{os.environ['PATH']}")
    if not found:
        pytest.skip(f"{name} is not installed")
    done = subprocess.run([found, *arguments], capture_output=True, text=True, timeout=330)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def resolved(folder):
    done = tool("docker-compose", "-f", folder / "compose.yaml", "config", "--format", "json")
    assert not done.stderr
    return json.loads(done.stdout.replace("$$", "$"))


def deploy(market, out, day=None, update=False):
    return write_deployment(plan_deployment(market, out, day), out, update=update)


def renamed(case, names):
    """The case with only these nodes, under their new ids."""
    nodes = tuple(replace(case.market.by_id[old], id=new) for old, new in names.items())
    households = {new: replace(case.households[old], id=new) for old, new in names.items()}
    return replace(case, market=replace(case.market, nodes=nodes), households=households)


@pytest.fixture
def market(tmp_path):
    write_case(random_case(1, 4), tmp_path / "market")
    return tmp_path / "market"


def test_the_demo_runs_the_example_in_place_as_lemd_compose_would(tmp_path):
    assert {path.name for path in DEPLOY.iterdir()} == {
        "Dockerfile",
        "compose.yaml",
        "lemd@.service",
    }
    deploy(EXAMPLE, tmp_path, date(2025, 6, 2))
    (tmp_path / ".env").unlink()
    demo, written = resolved(DEPLOY), resolved(tmp_path)
    for node in read_market(EXAMPLE / "market.toml").ids:
        ours, theirs = (config["services"][service_name(node)] for config in (demo, written))
        mounts, copies = ours.pop("volumes"), theirs.pop("volumes")
        files = [mount for mount in mounts if mount["type"] == "bind"]
        own = {str(path): f"/private/{path.name}" for path in EXAMPLE.glob(f"nodes/{node}.*")}
        public = {str(EXAMPLE / name): f"/market/{name}" for name in ("market.toml", "prices.csv")}
        assert {mount["source"]: mount["target"] for mount in files} == own | public
        assert all(mount["read_only"] for mount in files)
        assert [m for m in mounts if m not in files] == [m for m in copies if m["type"] != "bind"]
        theirs["command"].append("--adapt")
    assert demo == written


def test_original_files_are_adapted_to_what_lemd_compose_writes(market, tmp_path):
    deploy(market, out := tmp_path / "out", DAY)
    (tmp_path / "adapted").mkdir()
    files = adapt_trial(market / "market.toml", market / "nodes/1.toml", tmp_path / "adapted")
    ours, theirs = read_market(files[0]), read_market(out / "market.toml")
    assert (ours.nodes, ours.deadlines) == (theirs.nodes, theirs.deadlines)
    assert market_digest(ours) == market_digest(read_market(market / "market.toml"))
    assert Path(ours.prices_file) == market / "prices.csv"
    assert (files[0].parent / "certs").resolve() == market / "certs"
    own, copy = read_node(files[1], ours), read_node(out / "private/node-1/1.toml", theirs)
    assert (own.assets, own.key, own.meter) == (copy.assets, copy.key, copy.meter)
    assert own.forecast == market / "nodes/1.csv"


def test_logs_are_bounded_and_use_a_driver_that_podman_has(market, tmp_path):
    deploy(market, tmp_path / "out")
    for service in resolved(tmp_path / "out")["services"].values():
        assert service["logging"]["driver"] == "json-file"
        assert "max-size" in service["logging"]["options"]


def test_the_demo_follows_the_compose_schema():
    schema = ["--builtin-schema", "vendor.compose-spec"]
    assert "ok" in tool("check-jsonschema", *schema, DEPLOY / "compose.yaml").stdout


def test_the_dockerfile_passes_hadolint_and_agrees_with_the_demo():
    assert not tool("hadolint", DEPLOY / "Dockerfile").stdout
    text, service = (DEPLOY / "Dockerfile").read_text(), resolved(DEPLOY)["services"]["node-0"]
    assert json.dumps(service["healthcheck"]["test"][1:]) in text
    assert Path(service["build"]["context"]) == ROOT
    assert re.search(r"^USER [1-9]\d*:", text, re.M)


def test_systemd_accepts_the_unit(tmp_path):
    text = (DEPLOY / "lemd@.service").read_text()
    unit = tmp_path / "lemd@7.service"
    unit.write_text(text.replace("/opt/lemd/bin", sysconfig.get_path("scripts")))
    assert unit.name not in tool("systemd-analyze", "verify", unit).stderr


def test_the_unit_waits_for_a_set_clock():
    lines = re.findall(r"^(Wants|After)=(.*)", (DEPLOY / "lemd@.service").read_text(), re.M)
    named = {(key, unit) for key, units in lines for unit in units.split()}
    assert {("Wants", "systemd-time-wait-sync.service"), ("After", "time-sync.target")} <= named


def test_odd_ids_and_paths_reach_each_service_as_they_are(tmp_path):
    case = random_case(2, len(ODD_IDS))
    case = renamed(case, dict(zip(case.market.ids, ODD_IDS, strict=True)))
    public = replace(case.market, name="${A}: #\n", committee=tuple(ODD_IDS[:3]))
    write_case(replace(case, market=public), tmp_path / "market")
    out = tmp_path / "a $PATH: 'b' #c"
    deploy(tmp_path / "market", out, DAY)

    services, inside = resolved(out)["services"], read_market(out / "market.toml")
    assert len(services) == len(ODD_IDS)
    assert market_digest(inside) == market_digest(read_market(tmp_path / "market/market.toml"))
    shared = set.intersection(*({m["source"] for m in s["volumes"]} for s in services.values()))
    assert shared == {str(out / "market.toml"), str(out / "public"), "certs"}
    assert os.listdir(out / "public") == ["prices.csv"]
    for node in inside.nodes:
        name = service_name(node.id)
        mounts = {mount["target"]: mount for mount in services[name]["volumes"]}
        folder = Path(mounts["/private"]["source"])
        assert {mount["source"] for mount in mounts.values()} - shared == {str(folder), name}
        assert all(m["read_only"] for m in mounts.values() if m["type"] == "bind")
        assert services[name]["command"][1] == f"/private/{node.id}.toml"
        assert set(os.listdir(folder)) <= {f"{node.id}.toml", f"{node.id}.csv"}
        own = read_node(folder / f"{node.id}.toml", inside)
        assert own.assets == case.households[node.id].assets
        assert node.address == (f"{name}:7400" if node.id in ODD_IDS[:3] else None)
        for path in [folder, *folder.iterdir()]:
            assert not path.stat().st_mode & 0o077
            assert 0 != path.stat().st_uid == int(services[name]["user"].split(":")[0])


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.lists(st.text("aB-_ é1", min_size=1, max_size=40), unique_by=str.casefold))
def test_every_id_gets_a_host_name_of_its_own(ids):
    names = {service_name(node) for node in ids}
    assert len(names) == len(ids)
    assert all(re.fullmatch("[a-z][a-z0-9-]{0,61}[a-z0-9]", name) for name in names)


def test_files_that_a_node_names_are_copied_but_never_its_key(market, tmp_path):
    (market / "nodes/1.csv").rename(tmp_path / "far away.txt")
    (market / "nodes/0.meter.csv").write_text("time,kw\n")
    (market / "nodes/1.key").write_text("PRIVATE KEY")
    own = market / "nodes/1.toml"
    own.write_text(own.read_text().replace("1.csv", "../../far away.txt"))
    deploy(market, out := tmp_path / "out", DAY)
    copy = read_node(out / "private/node-1/1.toml", None)
    assert copy.forecast.parent == out / "private/node-1"
    assert copy.forecast.read_bytes() == (tmp_path / "far away.txt").read_bytes()
    assert read_node(out / "private/node-0/0.toml", None).meter.read_text() == "time,kw\n"
    assert "--made-up-readings" not in (out / "compose.yaml").read_text()
    assert not any(b"PRIVATE KEY" in p.read_bytes() for p in out.rglob("*") if p.is_file())


def test_an_update_takes_new_settings_and_keeps_the_live_data(market, tmp_path):
    deploy(market, out := tmp_path / "out")
    (out / "public/prices.csv").write_text("newer")
    (out / "private/node-2/2.csv").write_text("newer")
    source = market / "market.toml"
    source.write_text(source.read_text().replace('"EUR"', '"CHF"'))
    with pytest.raises(InputError, match="exists already; add --replace"):
        deploy(market, out)
    assert read_market(out / "market.toml").currency == "EUR"
    assert "public/prices.csv" in deploy(market, out, update=True)
    assert read_market(out / "market.toml").currency == "CHF"
    assert (out / "public/prices.csv").read_text() == "newer"
    assert (out / "private/node-2/2.csv").read_text() == "newer"


def test_bad_requests_are_refused_before_anything_is_written(market, tmp_path):
    out = tmp_path / "out"
    with pytest.raises(InputError, match="market's own folder"):
        deploy(market, market, update=True)
    with pytest.raises(InputError, match="2030-01-01"):
        deploy(market, out, date(2030, 1, 1))
    with pytest.raises(InputError, match=r"no market\.toml"):
        deploy(tmp_path, out)
    assert not out.exists()
    out.mkdir()
    (out / "compose.yaml").write_text("mine")
    with pytest.raises(InputError, match="did not write this"):
        deploy(market, out, update=True)
    assert [path.read_text() for path in out.iterdir()] == ["mine"]


def test_a_key_is_made_once_and_a_lost_certificate_comes_back(market):
    own, public = read_node(market / "nodes/1.toml", None), market / "certs/1.pem"
    publish_certificate(own, market)
    key, certificate = own.key.read_bytes(), public.read_bytes()
    assert not own.key.stat().st_mode & 0o077
    public.unlink()
    publish_certificate(own, market)
    assert (own.key.read_bytes(), public.read_bytes()) == (key, certificate)

    own.key.unlink()
    publish_certificate(own, market)
    await_certificates(read_market(market / "market.toml"), market, 0.1)  # the others never come
    identity = read_identity("1", own.key, read_certificates(market, ["1"]))
    assert len(set(identity.certificates["1"].keys)) == 2


def test_made_up_readings_differ_from_the_schedules_and_still_balance():
    public, rng = random_case(1, 5).market, np.random.default_rng(0)
    planned_kw, parts = rng.normal(size=(5, 24)), rng.dirichlet(np.ones(5), 24).T
    planned_kw[0] = -planned_kw[1:].sum(axis=0)
    rows = zip(public.ids, planned_kw, parts, strict=True)
    metered_kw = np.array([made_up_reading(public, n, DAY, p, a)[0] for n, p, a in rows])
    assert abs(metered_kw.sum(axis=0)).max() < 1e-12
    assert abs(metered_kw - planned_kw).max(axis=1).min() > 0.01


def check_deploy(*arguments):
    if os.geteuid():
        pytest.skip("only root can make the namespaces")
    for name in ("docker-compose", "ip", "nsenter", "setpriv", "unshare"):
        if not shutil.which(name, path=f"{sysconfig.get_path('scripts')}:{os.environ['PATH']}"):
            pytest.skip(f"{name} is not installed")
    if subprocess.run(["unshare", "--mount", "--net", "true"], capture_output=True).returncode:
        pytest.skip("this system does not allow new namespaces")
    return tool("python", ROOT / "scripts/check-deploy", "--timeout", "300", *arguments).stdout


def write_light_market(folder, ids):
    """A substation and two consumers, so that only one process has to load a solver."""
    write_case(renamed(random_case(1, 6), dict(zip("025", ids, strict=True))), folder)


def test_services_settle_a_day_from_their_own_mounts(tmp_path):
    write_light_market(tmp_path / "market", ODD_IDS[:3])
    tool("lemd", "compose", tmp_path / "market", "--out", tmp_path / "out", "--day", str(DAY))
    assert "holds for all 3 nodes" in check_deploy(tmp_path / "out", "--keep", tmp_path / "kept")
    volumes = tmp_path / "kept/volumes"
    holders = [p for p in volumes.rglob("*") if p.is_file() and b"PRIVATE KEY" in p.read_bytes()]
    assert set(holders) == {volumes / service_name(n) / "node.key" for n in ODD_IDS[:3]}
    for key in holders:
        assert (key.stat().st_uid, key.stat().st_mode & 0o777) == (10001, 0o600)
        statement = json.loads((key.parent / f"state/out/{DAY}/statement.json").read_text())
        assert statement["imbalance"] != 0


def test_the_demos_services_settle_a_day_from_a_markets_own_files(tmp_path):
    """deploy/compose.yaml with three of its services, and a small market as the example."""
    write_light_market(tmp_path / "configs/example", "012")
    text = (DEPLOY / "compose.yaml").read_text().replace("2025-06-02", str(DAY))
    (tmp_path / "deploy").mkdir()
    (tmp_path / "deploy/compose.yaml").write_text(
        re.sub(r"^  node-([3-9]|\d\d):\n(    .*\n)*", "", text, flags=re.M)
    )
    for path in (tmp_path / "configs").rglob("*.*"):
        path.chmod(0o644)  # as in a checkout
    assert "holds for all 3 nodes" in check_deploy(tmp_path / "deploy")


def test_services_clear_tomorrow_by_the_clock(tmp_path):
    write_light_market(tmp_path / "market", "abc")
    deploy(tmp_path / "market", tmp_path / "out")
    said = check_deploy(tmp_path / "out", "--now", "2024-06-02T14:00+02:00")
    assert "cleared the next day" in said
    assert "stopped cleanly" in said
