import runpy


def test_a_second_installation_brings_again_the_stand_ins_that_pip_removes(
    checkout, tmp_path, monkeypatch
):
    site = tmp_path / "site"
    for name in ("lacking", "stood_in", "real"):
        (tmp_path / "compat" / name).mkdir(parents=True)
    installed = {
        "stood_in/__init__.py": "",
        "real/__init__.py": "",
        "elasticfusion_ros-0.1.dist-info/METADATA": "Name: elasticfusion_ros\n",
        "elasticfusion_ros-0.1.dist-info/top_level.txt": "elasticfusion_ros\n",
        "elasticfusion_ros-0.1.dist-info/RECORD": "stood_in/__init__.py,,\n",
    }
    for name, text in installed.items():
        (site / name).parent.mkdir(parents=True, exist_ok=True)
        (site / name).write_text(text)
    monkeypatch.syspath_prepend(site)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("setuptools.setup", lambda **_: None)
    stand_ins = runpy.run_path(str(checkout / "setup.py"))["stand_ins"]
    assert [folder.name for folder in stand_ins()] == ["lacking", "stood_in"]
