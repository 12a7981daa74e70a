# What the scripts of this folder share. Source it.

set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

# Installs those of the named Debian packages that are missing.
need() {
    local package missing=() as_root=()
    for package; do
        [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    ((EUID == 0)) || as_root=(sudo)
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq --no-install-recommends "${missing[@]}" >/dev/null
}

step() {
    printf '\n== %s (%d s)\n' "$*" "$SECONDS"
}

# Debian's toolchain has the source of the standard library, so no target needs a download.
debian_toolchain=(rustc-web cargo-web rust-web-src)

# cross VERB ARGUMENTS...
# Runs that toolchain's cargo by its full path, so that nothing changes what `cargo` means.
cross() {
    RUSTC=/usr/bin/rustc RUSTC_BOOTSTRAP=1 CARGO_PROFILE_DEV_DEBUG=false CARGO_INCREMENTAL=0 \
        /usr/bin/cargo "$1" --quiet -Zbuild-std "${@:2}"
}
