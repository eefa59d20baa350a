/* Reading, writing, seeking, resizing and copying. */
#include "differential.h"

#include <linux/magic.h>
#include <sys/ioctl.h>
#include <sys/uio.h>
#include <sys/vfs.h>

bool holes_are_vague;
static char buffer[8 * PAGE];

static int watched_file(void) {
    int fd = fd_of(S_IFREG);
    watch_fd(fd);
    return fd;
}

static long offset_or_negative(void) { return one_in(40) ? -2 : any_offset(); }

static int vector_flags(void) {
    return maybe(8, RWF_DSYNC) | maybe(8, RWF_SYNC) | maybe(8, RWF_HIPRI) | maybe(8, RWF_APPEND);
}

static void transfer(bool writes) {
    int fd = watched_file();
    long length = any_length(), cut = below(length + 1), offset = offset_or_negative(), count;
    struct iovec parts[] = {{buffer, cut}, {NULL, 0}, {buffer + cut, length - cut}};
    if (writes) fill_randomly(buffer, length);
    /* For no bytes, tmpfs moves the access time and ext4 does not. */
    if (!length) overlook_times(ACCESSED);
#define EITHER(reading, writing, ...) (writes ? CALL(writing, __VA_ARGS__) : CALL(reading, __VA_ARGS__))
    switch (below(8)) {
    case 0: count = EITHER(readv, writev, "dpd", fd, parts, 3); break;
    case 1: count = EITHER(preadv, pwritev, "dpdl", fd, parts, 3, offset); break;
    case 2: count = EITHER(preadv2, pwritev2, "dpdllx", fd, parts, 3, one_in(3) ? -1 : offset, 0L, type_of(fd) == S_IFREG ? vector_flags() : 0); break;
    case 3 ... 4: count = EITHER(read, write, "dpl", fd, buffer, length); break;
    default: count = EITHER(pread64, pwrite64, "dpll", fd, buffer, length, offset);
    }
    say(" of %ld", length);
    if (!writes) say_bytes(buffer, count);
}

static void read_some(void) { transfer(false); }
static void write_some(void) { transfer(true); }

/* Positions in a directory are each file system's own. */
static void seek(void) {
    int fd = fd_of(S_IFREG), whence = PICK(SEEK_SET, SEEK_SET, SEEK_CUR, SEEK_CUR, SEEK_END, 9);
    if (type_of(fd) != S_IFREG) return (void)CALL(lseek, "dld", fd, 0L, SEEK_SET);
    pick_actor();
    if (actor != SELF) whence = SEEK_SET;
    CALL(lseek, "dld", fd, actor != SELF || one_in(3) ? 0 : any_offset() * PICK(1, 1, -1), whence);
}

static void seek_data_or_hole(void) {
    int fd = fd_of(S_IFREG), whence = PICK(SEEK_DATA, SEEK_HOLE);
    long from = offset_or_negative();
    if (type_of(fd) == S_IFDIR) return;
    if (!holes_are_vague) return (void)CALL(lseek, "dld", fd, from, whence);
    /* It still holds that what is called a hole has only zeros. */
    long hole = whence == SEEK_HOLE ? lseek(fd, from, SEEK_HOLE) : from, data = lseek(fd, hole, SEEK_DATA);
    long length = data < 0 || data - hole > sizeof buffer ? sizeof buffer : data - hole;
    long count = pread(fd, buffer, length, hole), zeros = 0;
    while (zeros < count && !buffer[zeros]) zeros++;
    CALL(lseek, "dld", fd, 0L, SEEK_SET);
    if (zeros < count) say(" but the hole at %ld has data", hole);
}

static void resize(void) {
    before_truncation();
    if (!one_in(3)) return (void)CALL(ftruncate, "dl", watched_file(), offset_or_negative());
    struct path path = plain_path();
    struct stat status;
    long size = offset_or_negative();
    /* ext4 moves these even if the size stays, and tmpfs does not. */
    if (!stat(path.text, &status) && status.st_size == size) overlook_times(MODIFIED | CHANGED);
    watch_path(&path);
    CALL(truncate, "sl", path.text, size);
}

/* tmpfs cannot zero a range, so there it is punched and then allocated. */
static long zero_range(const long *words) {
    struct statfs system;
    long fd = words[0], mode = words[1];
    if (!fallocate(fd, mode, words[2], words[3])) return 0;
    if (errno != EOPNOTSUPP || fstatfs(fd, &system) || system.f_type != TMPFS_MAGIC) return -1;
    if (fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, words[2], words[3])) return -1;
    return fallocate(fd, mode & FALLOC_FL_KEEP_SIZE, words[2], words[3]);
}

static void allocate(void) {
    enum { KEEP = FALLOC_FL_KEEP_SIZE, PUNCH = FALLOC_FL_PUNCH_HOLE, ZERO = FALLOC_FL_ZERO_RANGE };
    int fd = watched_file(), mode = PICK(0, 0, KEEP, PUNCH | KEEP, PUNCH | KEEP, ZERO, ZERO | KEEP);
    long offset = offset_or_negative(), length = any_length();
    if (one_in(15)) mode = PICK(PUNCH, PUNCH | ZERO | KEEP, 1 << 12, 1 << 20);
    holes_are_vague |= !(mode & PUNCH);
    if (mode & PUNCH || !(mode & ZERO)) return (void)CALL(fallocate, "dxll", fd, mode, offset, length);
    say("fallocate(%d, %#x, %ld, %ld)", fd, mode, offset, length);
    calls_made++;
    before_call();
    say_result(zero_range((long[]){fd, mode, offset, length}));
    after_call();
}

static void copy(void) {
    int source = watched_file(), target = watched_file();
    long from = any_offset(), to = any_offset(), length = any_length(), *given = one_in(2) ? &from : NULL;
    struct stat one, other;
    /* Whether a copy of nothing counts as an access or a change varies. */
    long start = given ? from : lseek(source, 0, SEEK_CUR);
    if (!length || fstat(source, &one) || start >= one.st_size) overlook_times(ACCESSED | MODIFIED | CHANGED);
    /* Within one file, sendfile may read what it has just written. */
    if (one_in(2) || (!fstat(source, &one) && !fstat(target, &other) && one.st_ino == other.st_ino))
        CALL(copy_file_range, "dpdplx", source, given, target, one_in(2) ? &to : NULL, length, maybe(30, 1));
    else CALL(sendfile, "ddpl", target, source, given, length);
    say(" from %ld to %ld", from, to);
}

static void synchronize(void) {
    int fd = any_fd();
    watch_fd(fd);
    switch (below(6)) {
    case 0: CALL(fsync, "d", fd); break;
    case 1: CALL(fdatasync, "d", fd); break;
    case 2: CALL(syncfs, "d", fd); break;
    case 3: CALL(sync_file_range, "dllx", fd, offset_or_negative(), any_length(), (int)below(9)); break;
    case 4: CALL(fadvise64, "dlld", fd, any_offset(), any_length(), (int)below(6)); break;
    default:
        if (!CALL(ioctl, "dxp", fd, FIONREAD, buffer)) say(" %d", *(int *)buffer);
    }
}

const struct action content_actions[] = {
    {6, read_some}, {8, write_some}, {2, seek}, {3, seek_data_or_hole}, {3, resize}, {3, allocate}, {2, copy}, {1, synchronize}, {0},
};
