# Sourced by the scripts beside it: finds the checkout and sets up its virtual environment.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${ELASTICFUSION_VENV:-$root/.venv}

# install_project [EXTRAS]: pip runs only when the packaging or the checkout's place has changed.
install_project() {
    local python=${PYTHON:-python3} stamp=$venv/.installed${1:-} wanted
    if [[ ! -x $venv/bin/pip ]]; then
        if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 10))'; then
            echo "Python 3.10 or newer is needed: name one with PYTHON=python3.12." >&2
            exit 2
        fi
        if ! "$python" -m venv "$venv"; then
            echo "Cannot make $venv: on Debian and Ubuntu, install python3-venv." >&2
            exit 2
        fi
    fi
    wanted=$(cksum "$root/pyproject.toml" "$root/setup.py")
    if [[ ! -f $stamp || $(<"$stamp") != "$wanted" ]]; then
        echo "Installing into $venv" >&2
        (cd "$root" &&
            "$venv/bin/python" -m pip install --quiet --disable-pip-version-check -e ".${1:+[$1]}")
        echo "$wanted" >"$stamp"
    fi
}
