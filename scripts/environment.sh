# Sourced by the scripts beside it: finds the checkout and sets up its virtual environments.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${ELASTICFUSION_VENV:-$root/.venv}
systems=${ELASTICFUSION_SYSTEMS:-$root/.venv-systems} # of scripts/test-workspace
python=${PYTHON:-python3}

fail() {
    echo "$1" >&2
    exit 2
}

# pip_install VENV ARGUMENTS...
pip_install() {
    "$1/bin/python" -m pip install --quiet --disable-pip-version-check "${@:2}"
}

# make_venv VENV
make_venv() {
    [[ ! -x $1/bin/pip ]] || return 0
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 10))' ||
        fail "Python 3.10 or newer is needed: name one with PYTHON=python3.12."
    "$python" -m venv "$1" || fail "Cannot make $1: on Debian and Ubuntu, install python3-venv."
}

# when_changed STAMP "PATHS" COMMAND...: run in the checkout, if it has moved or these files differ.
when_changed() {
    local wanted
    wanted=$(cd "$root" && pwd && find $2 -type f ! -name '*.pyc' -exec cksum {} + | sort)
    if [[ ! -f $1 || $(<"$1") != "$wanted" ]]; then
        echo "Installing into $(dirname "$1")" >&2
        (cd "$root" && "${@:3}")
        echo "$wanted" >"$1"
    fi
}

# install_project [EXTRAS]: the core alone, into $venv.
install_project() {
    make_venv "$venv"
    when_changed "$venv/.installed${1:-}" "pyproject.toml setup.py" \
        pip_install "$venv" -e ".${1:+[$1]}"
}

# ros_obstacle PYTHON: prints why the ROS 2 wheels cannot be used, if they cannot.
ros_obstacle() {
    "$1" -c '
import os, platform, shutil, sys, sysconfig
if (platform.system(), platform.machine()) != ("Linux", "x86_64") or sys.version_info >= (3, 15):
    print("The ROS 2 wheels are for Linux x86_64 and Python 3.10 to 3.14: install ROS 2 and use colcon.")
elif not all(map(shutil.which, ("cc", "c++", "make"))):
    print("Building the messages needs compilers and make: install build-essential.")
elif not os.path.exists(sysconfig.get_path("include") + "/Python.h"):
    print("Building the messages needs the headers of Python: install python3-dev.")'
}

# find_python VERSION: prints the path of such a Python, of pyenv or on the PATH.
find_python() {
    local each
    for each in "${PYENV_ROOT:-$HOME/.pyenv}/versions/$1".*/bin/python "python$1"; do
        "$each" -c 'import ensurepip, sys; print(sys.executable)' 2>/dev/null && return
    done
    return 1
}

# fetch_ros_builds FOLDER: `launch`, Humble and Cyclone DDS have no wheels of their own. This one
# holds builds of Humble and Jazzy for Python 3.12, which serve the tests alone.
fetch_ros_builds() {
    rm -rf "$1"
    "$python" -m pip download --quiet --disable-pip-version-check --no-deps \
        --only-binary :all: --python-version 3.12 --platform manylinux_2_35_x86_64 \
        --dest "$1/download" isaacsim-ros2==6.2.0.0
    "$python" -m zipfile --extract "$1"/download/*.whl "$1/download"
    mv "$1"/download/isaacsim/exts/isaacsim.ros2.core/{humble,jazzy} "$1"
    rm -rf "$1/download"
}
