import re
import subprocess
import sys
from pathlib import Path

import pytest

from streamssm.service.config import read_config

DOCS = Path(__file__).parents[2] / "docs"
PROMETHEUS = '[prometheus]\nurl = "http://127.0.0.1:1"\n'
WATCH = '[[watch]]\nname = "a"\n'
QUERY = f'{PROMETHEUS}{WATCH}query = "up"\n'


@pytest.fixture
def check(cli, tmp_path):
    def run(text):
        (tmp_path / "streamssm.toml").write_text(text, "utf-8")
        return cli("serve", "--check")

    return run


def test_the_defaults_are_loopback_and_a_folder_beside_the_file(tmp_path):
    (tmp_path / "a.toml").write_bytes(b"\xef\xbb\xbf" + WATCH.replace("\n", "\r\n").encode())
    config = read_config(tmp_path / "a.toml")
    assert (config.address, config.state) == (("127.0.0.1", 9480), str(tmp_path / "streamssm-state"))


def test_a_check_contacts_no_server_and_writes_nothing(check, prometheus, tmp_path):
    options = 'step = "5m"\nhistory = "2w"\nseasons = ["1d", "7d"]\nmin_duration = "10m"\nfalse_alarm_every = "30d"\n'
    done = check(QUERY.replace("http://127.0.0.1:1", prometheus.url) + options)
    assert (done.status, done.out) == (0, "streamssm.toml is valid, with 1 watch and 0 receivers\n")
    assert not prometheus.requests and [path.name for path in tmp_path.iterdir()] == ["streamssm.toml"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("listen = ", "Invalid value"),
        ('lisen = "x"', "lisen: there is no such key; did you mean listen?"),
        ('listen = "9480"', "listen: expected an address"),
        ('listen = "0.0.0.0:9480"', "listen: an address other than loopback needs a token"),
        ('listen = ":9480"', "listen: an address other than loopback needs a token"),
        ('token_env = "STREAMSSM_TEST_UNSET"', "token_env: the variable that it names is not set"),
        ('token_file = "nowhere"', "token_file: nowhere cannot be used"),
        ('state = "streamssm.toml/state"', "state: "),
        ("[prometheus]", "prometheus.url: give one of"),
        ('[alertmanager]\nurl = "localhost:1"', "alertmanager.url: expected http://"),
        ('[[webhook]]\nurl = "http://me:hunter2@127.0.0.1:1"', "webhook[0].url: it must hold no password"),
        (PROMETHEUS + 'token = "hunter2"', "prometheus.token: a secret does not belong in this file"),
        (PROMETHEUS + 'ca_file = "streamssm.toml"', "prometheus.ca_file: "),
        (PROMETHEUS + 'username = "me"', "prometheus.username: "),
        ('[watch]\nname = "a"', "watch: write each as a table [[watch]]"),
        ("[[watch]]", "watch[0].name: it is required"),
        ('[[watch]]\nname = "a/b"', "watch['a/b'].name: use"),
        (WATCH + WATCH, "watch['a'].name: another watch has the same"),
        (WATCH + 'query = "up"', "watch['a'].query: it needs a table [prometheus]"),
        (WATCH + 'history = "1d"', "watch['a'].history: only a watch with a query"),
        (QUERY + "step = 60", "watch['a'].step: expected text in quotes"),
        (QUERY + 'step = "1M"', "watch['a'].step: expected a duration"),
        (QUERY + 'step = "0s"', "watch['a'].step: it must be at least"),
        (QUERY + 'directon = "up"', "watch['a'].directon: there is no such key; did you mean direction?"),
        (QUERY + 'direction = "sideways"', "watch['a'].direction: "),
        (QUERY + "min_size = -1", "watch['a'].min_size: "),
        (QUERY + "settings = { nothing = 1 }", "watch['a'].settings: "),
        (QUERY + 'timezone = "Mars/Olympus"', "watch['a'].timezone: "),
        (QUERY + 'join = ["a-b"]', "watch['a'].join: "),
        (QUERY + 'labels = { watch = "b" }', "watch['a'].labels: "),
        (QUERY + 'model = "levle()"', "watch['a'].model: "),
        (QUERY + 'model = "level() + gaussian(var=1)"', "watch['a'].model: no value is given for level.var"),
        (QUERY + 'absent_after = "2h"\nexpire_after = "1h"', "watch['a'].absent_after: it must be shorter"),
    ],
)
def test_a_mistake_is_named_with_its_key(check, text, expected):
    error = check(text).error
    assert f"streamssm.toml: {expected}" in error and "hunter2" not in error


def test_without_a_file_the_demo_is_suggested(cli):
    assert "--demo" in cli("serve").error


def test_without_the_extra_the_command_says_what_to_install():
    code = "import sys; sys.modules['aiohttp'] = None; from streamssm.cli import main; main(['serve', '--check'])"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert 'streamssm[serve]: pip install "aiohttp' in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize("page", ["service.md", "tutorials/alerting.md"])
def test_the_manuals_configurations_are_valid(check, page):
    blocks = re.findall(r"^```toml\n(.*?)^```", (DOCS / page).read_text("utf-8"), re.DOTALL | re.MULTILINE)
    assert blocks
    for block in blocks:
        done = check(block if "[prometheus]" in block else PROMETHEUS + block)
        assert done.status == 0, done.err
