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

# unpack_packages FOLDER ARCHITECTURE PACKAGE...: unpacks Debian's packages for any processor. It installs nothing.
unpack_packages() (
    folder=$1 architecture=$2
    shift 2
    [ "$(cat "$folder/packages" 2>/dev/null)" != "$*" ] || return 0
    command -v apt-get >/dev/null || fail "missing: apt-get, to download $*"
    say "downloading for $architecture with apt-get: $*"
    rm -rf "$folder"
    mkdir -p "$folder/apt/lists/partial"
    cd "$folder/apt"
    options="-qq -oAPT::Architecture=$architecture -oAPT::Architectures=$architecture -oAPT::Sandbox::User=$(id -un)"
    options="$options -oDir::State::Lists=lists -oDir::State=$PWD -oDir::State::Status=/dev/null -oDir::Cache=$PWD"
    # shellcheck disable=SC2086 # the list is meant to split
    { apt-get $options update && apt-get $options download "$@"; } >&2 || fail "apt-get could not download $*"
    for package in *.deb; do dpkg-deb --extract "$package" ..; done
    cd ..
    rm -rf apt
    echo "$*" >packages
)

# has_rust_target RUSTC TARGET
has_rust_target() {
    libdir=$("$1" --print target-libdir --target "$2" 2>/dev/null) && ls "$libdir"/libstd-*.rlib >/dev/null 2>&1
}

add_rustup_target() {
    command -v rustup >/dev/null || return 1
    say "installing the Rust target $1 with rustup"
    rustup target add "$1" >/dev/null 2>&1 && has_rust_target rustc "$1" && return
    say "rustup could not fetch it; using Debian's packages"
    return 1
}
