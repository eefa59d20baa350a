/* Opening, duplicating and closing, and a description's flags. */
#include "differential.h"

#include <sys/ioctl.h>

static int status_flags(void) {
    return maybe(6, O_APPEND) | maybe(10, O_NONBLOCK) | maybe(8, O_NOATIME) | maybe(30, O_DIRECT * !accepted("direct"));
}

static void open_with(struct path path, int flags) {
    struct stat status;
    bool exists = !fstatat(path.at, path.text, &status, 0);
    /* A slash at the end of one of the loop's targets would be a second fault. */
    if (!exists && errno == ELOOP && !(flags & O_EXCL)) flags &= ~O_CREAT;
    /* Linux's own file systems disagree on a removed directory. */
    if (exists && status.st_nlink == 0) flags &= ~(O_TMPFILE & ~O_DIRECTORY);
    /* The answer would depend on fs.protected_regular. */
    if (exists && has_sticky_modes && status.st_uid != geteuid() && !(flags & O_EXCL)) flags &= ~O_CREAT;
    /* Linux 6.4 changed the answer. */
    if (flags & O_CREAT) flags &= ~O_TMPFILE;
    if ((flags & O_ACCMODE) == O_ACCMODE && accepted("access-mode-3")) flags &= ~O_WRONLY;
    if (flags & O_TRUNC) before_truncation();
    bool is_special = exists && !S_ISREG(status.st_mode) && !S_ISDIR(status.st_mode);
    if (is_special) flags |= O_NONBLOCK;
    watch_path(&path);
    long fd = CALL(openat, "dsxo", path.at, path.text, flags, any_mode());
    if (fd < 0) return;
    CHECK(!fstat(fd, &status));
    say_status(&status);
    if (is_special && !(flags & O_PATH)) CALL(close, "d", (int)fd);
    else keep_fd(fd);
}

static void create(void) { open_with(new_path(), O_CREAT | O_RDWR | maybe(4, O_EXCL) | status_flags()); }
static void open_file(void) { open_with(path_to(S_IFREG), PICK(O_RDONLY, O_WRONLY, O_RDWR, O_RDWR) | status_flags()); }
static void open_directory(void) { open_with(path_to(S_IFDIR), maybe(2, O_DIRECTORY) | maybe(5, O_PATH) | maybe(8, O_NOATIME)); }
static void open_unnamed(void) { open_with(path_to(S_IFDIR), O_TMPFILE | PICK(O_RDWR, O_RDWR, O_WRONLY, O_RDONLY) | maybe(3, O_EXCL)); }

static void open_oddly(void) {
    int flags = below(4) | status_flags() | maybe(3, O_CREAT) | maybe(5, O_EXCL) | maybe(4, O_TRUNC) | maybe(4, O_NOFOLLOW) |
                maybe(8, O_DIRECTORY) | maybe(8, O_PATH) | maybe(8, O_CLOEXEC) | maybe(10, O_SYNC) | maybe(10, O_DSYNC) |
                maybe(10, O_NOCTTY) | maybe(20, O_TMPFILE) | maybe(20, O_TMPFILE & ~O_DIRECTORY) | maybe(20, 1 << 30);
    open_with(existing_path(), flags);
}

static void open_again(void) {
    struct path path = {AT_FDCWD};
    int fd = fd_of(S_IFREG);
    if (type_of(fd) == S_IFDIR) return;
    sprintf(path.text, "/proc/self/fd/%d", fd);
    int flags = below(3) | status_flags() | maybe(4, O_TRUNC) | maybe(8, O_CREAT) | maybe(10, O_PATH) | maybe(20, O_CLOEXEC);
    /* It would wait for its other end. */
    if (type_of(fd) == S_IFIFO) return;
    if (flags & O_TRUNC) before_truncation();
    watch_fd(fd);
    keep_fd(CALL(openat, "dsxo", path.at, path.text, flags, 0));
}

static void close_one(void) {
    int fd = any_fd();
    if (one_in(4)) CALL(close_range, "ddx", fd, fd, (int)PICK(0, 0, CLOSE_RANGE_UNSHARE));
    else CALL(close, "d", fd);
    forget_fd(fd);
}

static void duplicate(void) {
    int fd = any_fd(), other = 20 + below(3);
    switch (below(4)) {
    case 0: return keep_fd(CALL(dup, "d", fd));
    case 1: return keep_fd(CALL(dup2, "dd", fd, other));
    case 2: return keep_fd(CALL(dup3, "ddx", fd, other, (int)PICK(0, O_CLOEXEC, O_CLOEXEC, O_APPEND)));
    default: return keep_fd(CALL(fcntl, "ddd", fd, (int)PICK(F_DUPFD, F_DUPFD_CLOEXEC), other));
    }
}

static int with_one_fault_at_most(int fd, int flags) {
    return flags & O_NOATIME && type_of(fd) != S_IFREG ? flags & ~O_DIRECT : flags;
}

static void set_flags(void) {
    int fd = any_fd();
    if (one_in(3)) pick_actor();
    switch (below(6)) {
    case 0: CALL(fcntl, "ddx", fd, F_SETFD, (int)below(4)); break;
    case 1: CALL(ioctl, "dx", fd, (int)PICK(FIOCLEX, FIONCLEX)); break;
    case 2: *(int *)shared = below(2), CALL(ioctl, "dxp", fd, FIONBIO, shared); break;
    case 3: CALL(close_range, "ddx", fd, fd, CLOSE_RANGE_CLOEXEC); break;
    default: CALL(fcntl, "ddx", fd, F_SETFL, with_one_fault_at_most(fd, status_flags() | maybe(4, O_RDWR | O_TRUNC | O_SYNC)));
    }
    actor = SELF;
    CALL(fcntl, "dd", fd, F_GETFL);
    CALL(fcntl, "dd", fd, F_GETFD);
}

/* Bytes pass between two opens of one FIFO, by whichever of its names. */
static void use_fifo(void) {
    struct path path = path_to(S_IFIFO);
    struct stat named, opened;
    if (fstatat(path.at, path.text, &named, 0) || !S_ISFIFO(named.st_mode)) return;
    int reader = CALL(openat, "dsx", path.at, path.text, O_RDONLY | O_NONBLOCK);
    int writer = CALL(openat, "dsx", path.at, path.text, O_WRONLY | O_NONBLOCK);
    char bytes[8];
    if (reader >= 0 && !fstat(reader, &opened)) say(opened.st_ino == named.st_ino ? " is its name's file" : " is another file");
    CALL(write, "dsl", writer, "through", 7L);
    say_bytes(bytes, CALL(read, "dpl", reader, bytes, sizeof bytes));
    watch_path(&path);
    CALL(fchmod, "do", reader, any_mode());
    close(reader), close(writer);
}

const struct action descriptor_actions[] = {
    {6, create},    {5, open_file}, {3, open_directory}, {1, open_unnamed}, {6, open_oddly},
    {2, close_one}, {1, duplicate}, {2, set_flags},      {1, use_fifo},     {1, open_again},
    {0},
};
