#!/usr/bin/env bash
# Build the sdist, and from it a Linux wheel for ARCH (x86_64 or aarch64) and LIBC (gnu or musl).
# Zig's compiler brings the headers and symbols of old C libraries, so any Linux machine will do.
set -euo pipefail
arch=$1 libc=$2

if [ "$libc" = gnu ]; then
    target=$arch-linux-gnu.2.17 policy=manylinux_2_17_$arch
else
    target=$arch-linux-musl policy=musllinux_1_2_$arch
fi
export PATH="$PWD/.venv/bin:$PATH"
zig=$(python -c 'import ziglang; print(ziglang.__path__[0])')/zig

rm -rf dist
# Zig lowers -O3 to -O2, at which the filter is not vectorised, so it goes straight to clang.
CC="$zig cc -target $target" LDSHARED="$zig cc -target $target -shared -s" \
    CFLAGS="-DNDEBUG -fwrapv -Xclang -O3" _PYTHON_HOST_PLATFORM="linux-$arch" python -m build
if [ "$libc" = gnu ]; then
    auditwheel repair dist/*.whl --plat auto --wheel-dir wheelhouse
    ls wheelhouse/*"$policy"*.whl
else
    # auditwheel needs musl's own loader. The kernels link to nothing but the C library.
    mkdir -p wheelhouse
    mv "dist/$(python -m wheel tags --platform-tag "$policy" dist/*.whl)" wheelhouse/
fi
