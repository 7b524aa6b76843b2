# Shared by the scripts in this folder. Messages go to stderr, so that stdout can carry a result.

say() { echo "nzbox: $*" >&2; }

fail() {
    say "$*"
    exit 1
}

# need_packages WHAT PACKAGE...: installs the Debian packages that are missing, or names WHAT and fails.
need_packages() {
    what=$1
    shift
    command -v apt-get >/dev/null || fail "missing: $what"
    missing=
    for package; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing="$missing $package"
    done
    [ -n "$missing" ] || return 0

    as_root=
    if [ "$(id -u)" != 0 ]; then
        command -v sudo >/dev/null || fail "missing: $what. As root, run: apt-get install$missing"
        as_root=sudo
    fi
    say "installing with apt-get:$missing"
    # shellcheck disable=SC2086 # both lists are meant to split
    {
        $as_root apt-get update -qq &&
            $as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends $missing
    } >/dev/null || fail "missing: $what. apt-get could not install:$missing"
}

# The examples that are Rust extensions, by package name.
rust_extensions() {
    for manifest in examples/*/Cargo.toml; do
        if grep -q nzbox-sdk "$manifest"; then basename "$(dirname "$manifest")"; fi
    done
}
