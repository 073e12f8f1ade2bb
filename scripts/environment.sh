# Sourced by the scripts beside it: finds the checkout and sets up its virtual environments.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${ELASTICFUSION_VENV:-$root/.venv}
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
