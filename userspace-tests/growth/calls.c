/* Makes every call on one file and its directory, checks the answers, and leaves both as they were. */
#include "growth.h"
#include <dirent.h>
#include <sys/sendfile.h>
#include <sys/statfs.h>
#include <sys/uio.h>

enum { ROUNDS = 9, SNAPSHOT_ROUNDS = 3 };
#define SUBJECT "/scheme/nova/subject"

int file, directory;
char page[PAGE];
static char answer[PAGE];
static struct stat status;

int lock(int fd, int command, int type, off_t start, off_t length) {
    struct flock range = {.l_type = type, .l_start = start, .l_len = length};
    return fcntl(fd, command, &range) ? -1 : range.l_type;
}

/* The space comes back in the background, and that counts as the call's. */
bool delete_snapshot(const char *path) { return rmdir(path) == 0 && (settle(), true); }

void make_subject(void) {
    memset(page, 'x', PAGE);
    CHECK(mkdir(SUBJECT, 0755) == 0 && chdir(SUBJECT) == 0);
    CHECK((directory = open(".", O_RDONLY | O_DIRECTORY)) >= 0);
    CHECK((file = open("file", O_CREAT | O_EXCL | O_RDWR, 0644)) >= 0 && ftruncate(file, FILE_SIZE) == 0);
    for (int i = 0; i < SCRATCH_PAGES; i++) CHECK(pwrite(file, page, PAGE, SCRATCH + i * PAGE) == PAGE);
}

void remove_subject(void) {
    CHECK(close(file) == 0 && close(directory) == 0 && unlink("file") == 0);
    CHECK(chdir("..") == 0 && rmdir(SUBJECT) == 0);
}

static bool is_dimension(const char *name) { return !strcmp(dimension->name, name); }
static bool is_subject(int outcome) { return outcome == 0 && status.st_size == FILE_SIZE; }
static bool fails(long outcome, int error) { return outcome == -1 && errno == error; }

static void descriptors(int round) {
    int fd, copy;
    COST("open", (fd = open("file", O_RDWR)) >= 0);
    COST("dup", (copy = dup(fd)) >= 0);
    COST("F_SETFL", fcntl(copy, F_SETFL, O_APPEND) == 0);
    COST("F_GETFL", fcntl(fd, F_GETFL) & O_APPEND);
    COST("close-a-copy", close(copy) == 0);
    COST("close", close(fd) == 0);
    COST("open-directory", (fd = open(".", O_RDONLY | O_DIRECTORY)) >= 0);
    COST("getdents", getdents64(fd, answer, 80) > 0);
    COST("fchdir", fchdir(fd) == 0);
    COST("close-directory", close(fd) == 0);
}

static void inodes(int round) {
    struct statx extended;
    struct statfs volume;
    COST("stat", is_subject(stat("file", &status)));
    COST("fstat", is_subject(fstat(file, &status)));
    COST("statx", statx(directory, "file", 0, STATX_SIZE, &extended) == 0 && extended.stx_size == FILE_SIZE);
    COST("stat-missing", fails(stat("missing", &status), ENOENT));
    COST("stat-directory", stat(".", &status) == 0 && S_ISDIR(status.st_mode));
    COST("stat-parent", stat("..", &status) == 0 && S_ISDIR(status.st_mode));
    COST("access", access("file", R_OK | W_OK) == 0);
    COST("statfs", fstatfs(file, &volume) == 0 && volume.f_bsize == PAGE);
    COST("chmod", chmod("file", 0600 + round % 8) == 0);
    COST("chown", fchown(file, 0, round) == 0);
    COST("utimens", futimens(file, (struct timespec[]){{round, 0}, {round, 0}}) == 0);
    CHECK(fstat(file, &status) == 0 && (status.st_mode & 0777) == 0600 + round % 8);
    CHECK(status.st_gid == round && status.st_mtime == round);
    COST("chmod-directory", fchmod(directory, 0750 + round % 8) == 0);
}

static void names(int round) {
    int fd;
    COST("create", (fd = open("new", O_CREAT | O_EXCL | O_WRONLY, 0644)) >= 0);
    COST("write-a-new-file", write(fd, page, PAGE) == PAGE);
    COST("close-a-new-file", close(fd) == 0);
    COST("open-to-truncate", (fd = open("new", O_WRONLY | O_TRUNC)) >= 0);
    CHECK(fstat(fd, &status) == 0 && status.st_size == 0 && close(fd) == 0);
    COST("link", link("file", "alias") == 0);
    COST("rename", rename("alias", "renamed") == 0);
    COST("exchange", renameat2(directory, "renamed", directory, "new", RENAME_EXCHANGE) == 0);
    COST("rename-over", rename("new", "renamed") == 0);
    CHECK(is_subject(stat("renamed", &status)));
    COST("unlink-a-link", unlink("renamed") == 0);
    COST("symlink", symlink("file", "new") == 0);
    COST("readlink", readlink("new", answer, PAGE) == 4);
    COST("stat-by-symlink", is_subject(stat("new", &status)));
    COST("unlink", unlink("new") == 0);
    COST("mknod", mkfifo("new", 0644) == 0);
    CHECK(unlink("new") == 0);
    COST("O_TMPFILE", (fd = open(".", O_TMPFILE | O_RDWR, 0644)) >= 0);
    COST("link-O_TMPFILE", linkat(fd, "", directory, "new", AT_EMPTY_PATH) == 0);
    COST("unlink-while-open", unlink("new") == 0);
    COST("close-unlinked", close(fd) == 0);
}

static void directories(int round) {
    COST("mkdir", mkdir("from", 0755) == 0);
    CHECK(mkdir("to", 0755) == 0);
    COST("rename-directory", rename("from", "moved") == 0);
    COST("move-directory-down", rename("moved", "to/moved") == 0);
    COST("move-directory-into-itself", fails(rename("to", "to/moved/to"), EINVAL));
    COST("move-file", rename("file", "to/file") == 0);
    CHECK(rename("to/file", "file") == 0);
    COST("move-directory-up", rename("to/moved", "moved") == 0);
    COST("move-directory-to-root", rename("moved", "/scheme/nova/moved") == 0);
    COST("move-directory-from-root", rename("/scheme/nova/moved", "moved") == 0);
    COST("chdir", chdir("moved") == 0);
    CHECK(chdir("..") == 0 && rmdir("to") == 0);
    COST("rmdir", rmdir("moved") == 0);
    COST("rmdir-not-empty", fails(rmdir(SUBJECT), ENOTEMPTY));
    COST("rename-the-tree", rename(SUBJECT, SUBJECT "-renamed") == 0);
    CHECK(rename(SUBJECT "-renamed", SUBJECT) == 0);
}

static void contents(int round) {
    off_t at = SCRATCH + round % SCRATCH_PAGES * PAGE, from = SCRATCH, end = FILE_SIZE;
    struct iovec halves[] = {{answer, PAGE / 2}, {answer + PAGE / 2, PAGE / 2}};
    COST("pwrite", pwrite(file, page, PAGE, at) == PAGE);
    COST("pwrite-100", pwrite(file, page, 100, at + 50) == 100);
    COST("pread", pread(file, answer, PAGE, at) == PAGE && answer[round] == 'x');
    COST("preadv", preadv(file, halves, 2, at) == PAGE && answer[PAGE - 1] == 'x');
    COST("pwritev", pwritev(file, halves, 2, at) == PAGE);
    COST("lseek", lseek(file, at, SEEK_SET) == at);
    COST("read", read(file, answer, 100) == 100 && answer[99] == 'x');
    COST("fsync", fsync(file) == 0);
    COST("fdatasync", fdatasync(file) == 0);
    COST("fsync-directory", fsync(directory) == 0);
    COST("syncfs", syncfs(file) == 0);
    COST("punch", fallocate(file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, at, PAGE) == 0);
    COST("read-a-hole", pread(file, answer, PAGE, at) == PAGE && answer[round] == 0);
    COST("SEEK_DATA", lseek(file, at, SEEK_DATA) == at + PAGE);
    COST("SEEK_HOLE", lseek(file, SCRATCH, SEEK_HOLE) == at);
    COST("fallocate", fallocate(file, 0, at, PAGE) == 0);
    COST("write-allocated", pwrite(file, page, PAGE, at) == PAGE);
    COST("zero-range", fallocate(file, FALLOC_FL_ZERO_RANGE, at, PAGE) == 0);
    CHECK(pwrite(file, page, PAGE, at) == PAGE);
    COST("SEEK_END", lseek(file, 0, SEEK_END) == FILE_SIZE);
    COST("append", write(file, page, PAGE) == PAGE);
    COST("sendfile", sendfile(file, file, &from, PAGE) == PAGE);
    COST("copy_file_range", copy_file_range(file, &from, file, &end, PAGE, 0) == PAGE);
    COST("truncate-up", ftruncate(file, FILE_SIZE + 8 * PAGE) == 0);
    COST("truncate-down", truncate("file", FILE_SIZE) == 0);
}

static void locks(int round) {
    int other = open("file", O_RDWR);
    COST("F_SETLK", lock(file, F_SETLK, F_WRLCK, SCRATCH, 3) == F_WRLCK);
    COST("F_GETLK-free", lock(file, F_GETLK, F_WRLCK, SCRATCH + 8, 1) == F_UNLCK);
    COST("F_GETLK-held", lock(other, F_OFD_GETLK, F_RDLCK, SCRATCH, 1) == F_WRLCK);
    COST("F_GETLK-whole-file", lock(other, F_OFD_GETLK, F_RDLCK, 0, 0) == F_WRLCK);
    COST("F_SETLK-refused", fails(lock(other, F_OFD_SETLK, F_RDLCK, SCRATCH, 1), EAGAIN));
    COST("F_SETLK-split", lock(file, F_SETLK, F_RDLCK, SCRATCH + 1, 1) == F_RDLCK);
    COST("F_SETLKW", lock(other, F_OFD_SETLKW, F_RDLCK, SCRATCH + 1, 1) == F_RDLCK);
    COST("F_UNLCK-whole-file", lock(file, F_SETLK, F_UNLCK, 0, 0) == F_UNLCK);
    COST("flock", flock(file, LOCK_SH) == 0);
    COST("flock-refused", fails(flock(other, LOCK_EX | LOCK_NB), EWOULDBLOCK));
    COST("flock-unlock", flock(file, LOCK_UN) == 0);
    COST("close-with-a-lock", close(other) == 0);
}

static void mappings(int round) {
    off_t at = SCRATCH + round % SCRATCH_PAGES * PAGE;
    volatile char *map;
    char *target;
    COST("mmap-anonymous", (target = mmap(NULL, PAGE, RW, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0)) != MAP_FAILED);
    COST("store-anonymous", *(volatile char *)target = 'x');
    COST("madvise", madvise(target, PAGE, MADV_DONTNEED) == 0);
    COST("mmap", (map = mmap(NULL, PAGE, RW, MAP_SHARED, file, at)) != MAP_FAILED);
    COST("load", *map == 'x');
    COST("store", *map = 'y');
    COST("msync", msync((void *)map, PAGE, MS_SYNC) == 0);
    CHECK(pread(file, answer, 1, at) == 1 && *answer == 'y');
    COST("store-again", *map = 'z');
    COST("fsync-mapped", fsync(file) == 0);
    COST("pwrite-mapped", pwrite(file, page, PAGE, at) == PAGE);
    COST("mprotect", mprotect((void *)map, PAGE, PROT_READ) == 0);
    COST("mremap", (map = mremap((void *)map, PAGE, PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, target)) == target);
    CHECK(*map == 'x');
    COST("munmap", munmap(target, PAGE) == 0);
    COST("mmap-private", (map = mmap(NULL, PAGE, RW, MAP_PRIVATE, file, at)) != MAP_FAILED);
    COST("store-private", *map = 'y');
    COST("munmap-private", munmap((void *)map, PAGE) == 0);
}

static void attributes(int round) {
    COST("setxattr", fsetxattr(file, "user.5new", page, 10, XATTR_CREATE) == 0);
    COST("setxattr-replace", fsetxattr(file, "user.5new", page, 20, XATTR_REPLACE) == 0);
    COST("getxattr", fgetxattr(file, "user.5new", answer, PAGE) == 20);
    COST("getxattr-missing", fails(fgetxattr(file, "user.5missing", answer, PAGE), ENODATA));
    /* Otherwise it would return ten times as much. */
    if (!is_dimension("attributes")) COST("listxattr", flistxattr(file, answer, PAGE) == sizeof "user.5new");
    COST("removexattr", fremovexattr(file, "user.5new") == 0);
}

static void snapshots(int round) {
    volatile char *map = mmap(NULL, PAGE, RW, MAP_SHARED, file, SCRATCH);
    int fd;
    *map = 'y';
    COST("snapshot", mkdir(SNAPSHOTS "/new", 0755) == 0);
    COST("store-after-snapshot", *map = 'x');
    COST("pwrite-after-snapshot", pwrite(file, page, PAGE, SCRATCH + PAGE) == PAGE);
    COST("create-after-snapshot", (fd = creat("new", 0644)) >= 0);
    CHECK(close(fd) == 0 && unlink("new") == 0);
    COST("open-snapshots", (fd = open(SNAPSHOTS, O_RDONLY | O_DIRECTORY)) >= 0);
    COST("getdents-snapshots", getdents64(fd, answer, 80) > 0);
    CHECK(close(fd) == 0);
    COST("delete-snapshot", delete_snapshot(SNAPSHOTS "/new"));
    CHECK(munmap((void *)map, PAGE) == 0);
}

static void views(int round) {
    int fd;
    CHECK(mkdir(SNAPSHOTS "/same", 0755) == 0);
    COST("view-unchanged", is_subject(stat(SNAPSHOTS "/same/subject/file", &status)));
    COST("delete-unchanged-views", delete_snapshot(SNAPSHOTS "/same"));

    CHECK(pwrite(file, "y", 1, SCRATCH) == 1 && mkdir(SNAPSHOTS "/old", 0755) == 0);
    CHECK(pwrite(file, page, PAGE, SCRATCH) == PAGE && mkfifo("new", 0644) == 0 && unlink("new") == 0);
    LINEAR_COST("view-changed", is_subject(stat(SNAPSHOTS "/old/subject/file", &status)));
    COST("view-again", (fd = open(SNAPSHOTS "/old/subject/file", O_RDONLY)) >= 0);
    COST("read-a-view", pread(fd, answer, PAGE, SCRATCH) == PAGE && *answer == 'y');
    CHECK(close(fd) == 0);
    LINEAR_COST("delete-changed-views", delete_snapshot(SNAPSHOTS "/old"));
}

/* Otherwise a log may fill, and be cleaned, in the same call of every round. */
static void shift_log(int fd, int round) {
    CHECK(fsetxattr(fd, "user.shift", page, round * 1777 % PAGE, 0) == 0 && fremovexattr(fd, "user.shift") == 0);
}

static void repeat(void (*group)(int), int rounds) {
    for (int round = 0; round < rounds; round++) shift_log(file, round), shift_log(directory, round), group(round);
}

void make_every_call(void) {
    static void (*const groups[])(int) = {descriptors, inodes, names, directories, contents, locks, mappings, attributes};
    settle();
    for (int group = 0; group < COUNT(groups); group++) repeat(groups[group], ROUNDS);
    repeat(snapshots, SNAPSHOT_ROUNDS), repeat(views, SNAPSHOT_ROUNDS);
}
