#!/usr/bin/env bash
# Build the image on a debootstrap root, then run both levels in it as a cluster would: with no
# network, a read-only root, an unknown user and no home. Needs root, buildah and debootstrap.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
chmod 755 "$scratch"
buildah() { command buildah --storage-driver vfs --root "$scratch/store" --runroot "$scratch/run" "$@"; }

base=$(buildah from scratch)
root=$(buildah mount "$base")
debootstrap --variant=minbase --include=python3,python3-venv,ca-certificates bookworm "$root" >/dev/null
# The build must trust what this machine trusts.
certificates=/etc/ssl/certs/ca-certificates.crt
cp "$certificates" "$root$certificates"
buildah config --env PATH=/usr/sbin:/usr/bin:/sbin:/bin --env "PIP_CERT=$certificates" "$base"
buildah commit --quiet "$base" base

buildah build --pull-never --isolation chroot --tag smsi-bidsapp \
    --build-arg BASE_IMAGE=localhost/base --build-arg "FETCH_TEMPLATES=${FETCH_TEMPLATES:-false}" .

root=$(buildah mount "$(buildah from --pull-never smsi-bidsapp)")
configured() { buildah inspect --type image --format "{{range .OCIv1.Config.$1}}{{println .}}{{end}}" smsi-bidsapp; }
mapfile -t environment < <(configured Env | grep .)
entry=$(configured Entrypoint)
mkdir -m 777 "$root/data" "$scratch/data"

# The first argument says whether /tmp is writable.
confined() {
    # shellcheck disable=SC2016
    unshare --net --mount sh -ec '
        root=$1 data=$2 tmp=$3; shift 3
        mount --bind "$root" "$root"
        mount -o remount,bind,ro "$root"
        mount --bind "$data" "$root/data"
        mount -t proc proc "$root/proc"
        if [ "$tmp" = with-tmp ]; then mount -t tmpfs tmpfs "$root/tmp"; fi
        for device in null urandom; do mount --bind "/dev/$device" "$root/dev/$device"; done
        mount -t tmpfs tmpfs "$root/dev/shm"
        exec chroot --userspec=54321:54321 "$root" "$@"
    ' sh "$root" "$scratch/data" "$1" env -i "${environment[@]}" HOME=/ NUMBA_DEBUG_CACHE=1 PYTHONUNBUFFERED=1 "${@:2}" >>"$scratch/log"
}

confined with-tmp smsi simulate /data/bids --subjects 4 --protocol clinical --shape 24 28 20
confined with-tmp "$entry" /data/bids /data/out participant --participant-label 01 02
confined without-tmp "$entry" /data/bids /data/out participant --participant-label 03 04 --tractography --streamlines 500
confined without-tmp "$entry" /data/bids /data/out group --compare group

for file in sub-0{1,2,3,4}.html group.html group/compare.tsv; do test -s "$scratch/data/out/$file"; done
grep -q 'data loaded' "$scratch/log"
if grep 'data saved' "$scratch/log"; then
    echo "These kernels were compiled again." >&2
    exit 1
fi
echo "The image ($(du -sh "$root" | cut -f1)) ran both levels and compiled nothing."
