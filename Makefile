# make run    boot to a shell; pass options as in: make run ARGS='--cpus 4'
# make test   run every test
# make soak   the long runs, such as crashing the library ten million times
# make bench  run the experiments into target/results; pass options as in: ARGS='micro --peers'
# make package  build a Debian package in target
# make test-installs  install with cargo and from the package, and use both; it needs root
# make lint   check formatting, and run clippy and shellcheck
# Each first installs what it lacks.

# COMMAND=DEBIAN_PACKAGE
C_NEEDS    := cc=gcc /usr/include/stdio.h=libc6-dev
RUN_NEEDS  := $(C_NEEDS) qemu-system-x86_64=qemu-system-x86
TEST_NEEDS := $(RUN_NEEDS)
TEST_NEEDS += fusermount3=fuse3 mount=mount script=bsdutils setpriv=util-linux gdb=gdb xz=xz-utils
TEST_NEEDS += git=git /sbin/losetup=mount
LINT_NEEDS := $(C_NEEDS) shellcheck=shellcheck
# The Linux programs that the tests run in the guest.
TEST_NEEDS += busybox=busybox sqlite3=sqlite3 mdb_dump=lmdb-utils /usr/include/lmdb.h=liblmdb-dev \
	tchtest=tokyocabinet-bin db_bench=rocksdb-tools postmark=postmark fio=fio \
	redis-cli=redis-tools musl-gcc=musl-tools
TEST_NEEDS += stress-ng=stress-ng

# The libraries that experiments link to, and then the tools that make the peers.
TEST_NEEDS += /usr/include/sqlite3.h=libsqlite3-dev /usr/include/tchdb.h=libtokyocabinet-dev
TEST_NEEDS += /usr/include/rocksdb/db.h=librocksdb-dev c++=g++
BENCH_NEEDS = $(TEST_NEEDS) cpio=cpio /sbin/depmod=kmod /sbin/mke2fs=e2fsprogs \
	/sbin/mkfs.xfs=xfsprogs /sbin/mkfs.btrfs=btrfs-progs

SCRIPTS := .ci/run scripts/* experiments/peers/init experiments/peers/prepare

.PHONY: run test suites soak bench package test-installs lint

run:
	@scripts/install-missing $(RUN_NEEDS)
	cargo run --locked --release -p nova-qemu -- $(ARGS)

test: suites
	@scripts/install-missing $(TEST_NEEDS)
	cargo test --locked --workspace

# Outside test suites. Cargo does nothing, and needs no network, once these versions are there.
suites:
	@scripts/install-missing $(C_NEEDS)
	PATH="$$PATH:$(CURDIR)/target/suites/bin" \
		cargo install --locked --root target/suites pjdfstest@0.2.2 fsx@0.3.2

soak:
	@scripts/install-missing $(TEST_NEEDS)
	cargo run --locked -p nova-fs --example soak -- 10000000
	cargo test --locked -p nova-qemu --test system -- --ignored --nocapture kernel::address_spaces
	cargo test --locked -p nova-qemu --test system -- --ignored shell_limits::
	DIFFERENTIAL_SEEDS=0..2000 cargo test --locked -p nova-qemu --test system linux::differential

bench:
	@scripts/install-missing $(BENCH_NEEDS)
	cargo run --locked --release -p nova-qemu -- bench --out target/results $(ARGS)

package:
	@scripts/install-missing $(C_NEEDS) dpkg-deb=dpkg strip=binutils
	cargo build --locked --release --target-dir target
	scripts/package

test-installs: package
	@scripts/install-missing $(RUN_NEEDS) fusermount3=fuse3 setpriv=util-linux git=git busybox=busybox
	cargo package --locked -p nova-fs
	scripts/test-installs

lint:
	@scripts/install-missing $(LINT_NEEDS)
	@cargo fmt --version >/dev/null 2>&1 || rustup component add rustfmt
	@cargo clippy --version >/dev/null 2>&1 || rustup component add clippy
	cargo fmt --all --check
	rustfmt --check --edition 2024 experiments/peers/redoxfs/main.rs
	cargo clippy --locked --workspace --all-targets -- -D warnings
	cd qemu/guest && cargo fmt --all --check
	cd qemu/guest && cargo clippy --locked --workspace -- -D warnings
	RUSTDOCFLAGS=-Dwarnings cargo doc --locked --no-deps --workspace
	cd qemu/guest && RUSTDOCFLAGS=-Dwarnings cargo doc --locked --no-deps --workspace --lib
	shellcheck $(SCRIPTS)
