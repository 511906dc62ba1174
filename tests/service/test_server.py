import signal

from tests.support.service import Api, eventually, free_port, rows


def test_sighup_applies_a_valid_file_and_sigterm_is_no_failure(start, tmp_path):
    address, file = f"127.0.0.1:{free_port()}", tmp_path / "streamssm.toml"
    file.write_text('[[watch]]\nname = "first"\n')
    process, service = start("serve", "--listen", address), Api(f"http://{address}")
    eventually(service.is_up)
    service.push("first", rows({}, [1.0]))

    def edit(text, expected):
        file.write_text(f'[[watch]]\nname = "first"\n[[watch]]\n{text}')
        process.send_signal(signal.SIGHUP)
        assert any(expected in line for line in process.stderr)

    edit('nmae = "second"', "watch[1].nmae: there is no such key")
    assert len(service.get("watches")["watches"]) == 1
    edit('name = "second"', "ready")
    assert service.watch("second") and service.series()["value"] == [1.0]
    process.terminate()
    assert process.wait() == 0 and "Traceback" not in process.stderr.read()
