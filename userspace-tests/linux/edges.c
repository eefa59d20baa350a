/* Calls with odd arguments. It prints what each gives, for a comparison with Linux. */
#include "check.h"

#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <sys/epoll.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <time.h>

enum { PAGE = 4096, RW = PROT_READ | PROT_WRITE };
static char buffer[PAGE];
static int file, reader, writer, path, directory, null, ends[2];

static void show(const char *call, long result) {
    if (result == -1) printf("%s: %s\n", call, strerrorname_np(errno));
    else printf("%s: %ld\n", call, result);
}
#define SHOW(value) show(#value, (long)(value))
#define CALL(name, ...) show(#name "(" #__VA_ARGS__ ")", syscall(SYS_##name, __VA_ARGS__))
/* For a call whose result is an address or a descriptor. */
#define TRY(name, ...) show(#name "(" #__VA_ARGS__ ")", syscall(SYS_##name, __VA_ARGS__) == -1 ? -1 : 0)

static void contents(void) {
    CALL(read, file, NULL, 0L);
    CALL(read, writer, buffer, 0L);
    CALL(read, directory, buffer, 1L);
    CALL(read, ends[0], buffer, 0L);
    CALL(write, reader, buffer, 0L);
    CALL(write, path, buffer, 1L);
    CALL(write, file, buffer, -1L);
    CALL(pread64, file, buffer, 1L, 1L << 40);
    CALL(pread64, ends[0], buffer, 1L, 0L);
    CALL(pwrite64, ends[0], buffer, 1L, 0L);
    CALL(pread64, null, buffer, 1L, 0L);
    CALL(readv, file, NULL, 0L);
    CALL(readv, file, buffer, 1025L);
    CALL(writev, reader, buffer, 1L);
    CALL(lseek, file, -1L, SEEK_SET);
    CALL(lseek, file, 0L, 99);
    CALL(lseek, file, 100L, SEEK_DATA);
    CALL(lseek, file, 3L, SEEK_HOLE);
    CALL(lseek, path, 0L, SEEK_SET);
    CALL(lseek, ends[0], 0L, SEEK_CUR);
    CALL(ftruncate, reader, 0L);
    CALL(ftruncate, path, 0L);
    CALL(ftruncate, ends[1], 0L);
    CALL(truncate, ".", 0L);
    CALL(fallocate, file, 0, 0L, 0L);
    CALL(fallocate, reader, 0, 0L, 1L);
    CALL(fallocate, file, FALLOC_FL_PUNCH_HOLE, 0L, 1L);
    CALL(fallocate, ends[1], 0, 0L, 1L);
    CALL(fsync, directory);
    CALL(fsync, path);
    CALL(fsync, ends[0]);
    CALL(fadvise64, file, 0L, 0L, 99);
    CALL(fadvise64, file, 0L, -1L, POSIX_FADV_NORMAL);
    CALL(fadvise64, ends[0], 0L, 0L, POSIX_FADV_NORMAL);
    CALL(sync_file_range, file, 0L, 0L, 99);
    CALL(sync_file_range, file, -1L, 0L, 0);
    CALL(readahead, writer, 0L, 1L);
    CALL(readahead, ends[0], 0L, 1L);
    CALL(copy_file_range, reader, &(long){0}, writer, &(long){2}, 4L, 0);
    CALL(copy_file_range, reader, &(long){0}, writer, &(long){4}, 4L, 0);
    CALL(copy_file_range, reader, &(long){100}, reader, &(long){0}, 4L, 0);
    CALL(copy_file_range, directory, NULL, writer, NULL, 4L, 0);
    CALL(sendfile, reader, file, &(long){0}, 1L);
    CALL(sendfile, ends[1], file, &(long){100}, 1L);
}

static void descriptors(void) {
    CALL(dup3, file, file, 0);
    CALL(dup2, file, -1);
    CALL(fcntl, file, F_DUPFD, -1L);
    CALL(fcntl, path, F_SETFL, 0L);
    CALL(fcntl, file, 9999, 0L);
    SHOW(fcntl(file, F_GETFL));
    SHOW(fcntl(directory, F_GETFL));
    SHOW(fcntl(path, F_GETFL));
    SHOW(fcntl(ends[1], F_GETFL));
    CALL(fcntl, reader, F_SETLK, &(struct flock){.l_type = F_WRLCK});
    CALL(fcntl, file, F_GETLK, &(struct flock){.l_type = F_UNLCK});
    CALL(fcntl, file, F_OFD_SETLK, (&(struct flock){.l_type = F_WRLCK, .l_pid = 1}));
    CALL(fcntl, file, F_OFD_SETLK, &(struct flock){.l_type = F_WRLCK});
    CALL(flock, file, 0);
    CALL(flock, path, LOCK_SH);
    CALL(flock, directory, LOCK_EX);
    CALL(close_range, 900, 899, 0);
    CALL(getdents64, file, buffer, 100L);
    CALL(getdents64, directory, buffer, 1L);
    SHOW(syscall(SYS_getdents64, directory, buffer, PAGE) > 0 && lseek(directory, 0, SEEK_CUR) != 0);
}

static void names(void) {
    CHECK(!symlink("f", "link") && !symlink("absent", "dangling") && !mkdir("d", 0755) && !symlink("d", "to-d"));
    TRY(open, "f/", O_RDONLY);
    TRY(open, "new/", O_CREAT | O_WRONLY, 0644);
    TRY(open, "link", O_RDONLY | O_NOFOLLOW);
    TRY(open, "link", O_PATH | O_NOFOLLOW);
    TRY(open, "link", O_RDONLY | O_NOFOLLOW | O_DIRECTORY);
    TRY(open, "to-d/", O_RDONLY | O_NOFOLLOW);
    TRY(open, "dangling", O_CREAT | O_EXCL | O_WRONLY, 0644);
    TRY(open, "d", O_RDONLY | O_TRUNC);
    TRY(open, "d", O_TMPFILE | O_RDONLY, 0644);
    TRY(open, "", O_RDONLY);
    TRY(openat, file, "x", O_RDONLY);
    TRY(openat, 999, "x", O_RDONLY);
    TRY(openat, 999, "/dev/null", O_RDONLY);
    CALL(readlink, "f", buffer, 9);
    CALL(readlink, "link", buffer, 0);
    CALL(readlink, "", buffer, 9);
    CALL(readlinkat, file, "", buffer, 9);
    CALL(unlink, "d");
    CALL(unlink, "f/");
    CALL(rmdir, "to-d/");
    CALL(rmdir, "d/.");
    CALL(mkdir, "dangling/", 0755);
    CALL(mkdir, "/dev/null", 0755);
    CALL(renameat2, AT_FDCWD, "f", AT_FDCWD, "link", RENAME_NOREPLACE);
    CALL(renameat2, AT_FDCWD, "f", AT_FDCWD, "absent", RENAME_EXCHANGE);
    CALL(linkat, AT_FDCWD, "d", AT_FDCWD, "twin", 0);
    CALL(getcwd, buffer, 1L);
    CALL(fchdir, file);
    CALL(access, "f", 8);
    CALL(access, "f", X_OK);
    CALL(fchmod, path, 0600);
    CALL(newfstatat, AT_FDCWD, "", buffer, AT_EMPTY_PATH);
    CALL(newfstatat, AT_FDCWD, "f", buffer, 1);
    CALL(statx, AT_FDCWD, "f", AT_STATX_FORCE_SYNC | AT_STATX_DONT_SYNC, 0, buffer);
    CALL(statx, AT_FDCWD, "f", 0, STATX__RESERVED, buffer);
    CALL(utimensat, AT_FDCWD, "absent", ((struct timespec[]){{0, UTIME_OMIT}, {0, UTIME_OMIT}}), 0);
    CALL(utimensat, file, NULL, NULL, AT_SYMLINK_NOFOLLOW);
    CALL(getxattr, "f", "other.name", buffer, 9L);
}

static void memory(void) {
    char *page = mmap(NULL, PAGE, RW, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    TRY(mmap, NULL, 1L, PROT_READ, MAP_SHARED, writer, 0L);
    TRY(mmap, NULL, 1L, PROT_READ, MAP_SHARED, directory, 0L);
    TRY(mmap, NULL, 1L, PROT_READ, MAP_SHARED, ends[0], 0L);
    TRY(mmap, NULL, 1L, PROT_READ, MAP_SHARED, path, 0L);
    TRY(mmap, NULL, 1L, PROT_READ, MAP_SHARED_VALIDATE | 0x200, file, 0L);
    TRY(mmap, NULL, 1L, PROT_READ, MAP_SHARED_VALIDATE | MAP_ANONYMOUS, -1, 0L);
    TRY(mmap, NULL, 1L, PROT_READ, 0, file, 0L);
    TRY(mmap, page + 1, 1L, RW, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0L);
    CALL(mprotect, mmap(NULL, PAGE, PROT_READ, MAP_SHARED, reader, 0), 1L, RW);
    CALL(mprotect, page, 0L, RW);
    CALL(munmap, page, 0L);
    CALL(msync, page, 1L, MS_SYNC | MS_ASYNC);
    CALL(madvise, page, 0L, MADV_DONTNEED);
    CALL(madvise, mmap(NULL, PAGE, RW, MAP_SHARED, file, 0), 1L, MADV_FREE);
    TRY(mremap, page, 1L, 0L, 0);
}

static void waiting(void) {
    int set = epoll_create1(0), pair[2], word = 1;
    CHECK(!socketpair(AF_UNIX, SOCK_STREAM, 0, pair));
    CALL(epoll_ctl, set, EPOLL_CTL_ADD, file, buffer);
    CALL(epoll_ctl, set, EPOLL_CTL_ADD, set, buffer);
    CALL(epoll_ctl, set, EPOLL_CTL_DEL, ends[0], NULL);
    CALL(epoll_wait, file, buffer, 1, 0);
    CALL(poll, NULL, 0, 0);
    struct pollfd watched[] = {{999, POLLIN}, {path, POLLIN}, {file, POLLIN | POLLPRI}};
    SHOW(poll(watched, 3, 0) * 1000000 + watched[0].revents * 10000 + watched[1].revents * 100 + watched[2].revents);
    CALL(listen, pair[0], 1);
    CALL(accept, pair[0], NULL, NULL);
    CALL(shutdown, file, SHUT_RD);
    CALL(recvfrom, pair[0], buffer, 1L, MSG_DONTWAIT, NULL, NULL);
    CALL(futex, &word, 0, 0, NULL);
    CALL(futex, &word, 0, 1, &(struct timespec){0});
    CALL(nanosleep, (&(struct timespec){0, 1000000000}), NULL);
    CALL(clock_gettime, 99, buffer);
    CALL(wait4, -1, NULL, WNOHANG, NULL);
    CALL(kill, 0x3fffffff, 0);
    CALL(kill, getpid(), 65);
    CALL(rt_sigprocmask, 99, buffer, NULL, 8L);
    CALL(sched_getaffinity, 0, 9L, buffer);
    CALL(sched_getscheduler, -1);
    CALL(getpriority, 99, 0);
    CALL(setpriority, 99, 0, 0);
    CALL(getrandom, buffer, 1L, 6);
    CALL(getgroups, -1, buffer);
    /* A name needs no NUL after its first 15 bytes. */
    char *pages = mmap(NULL, 2 * PAGE, RW, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(!munmap(pages + PAGE, PAGE));
    CALL(prctl, PR_SET_NAME, memset(pages + PAGE - 16, 'x', 16));
}

int main(void) {
    file = open("f", O_CREAT | O_RDWR, 0644), reader = open("f", O_RDONLY), writer = open("f", O_WRONLY);
    path = open("f", O_PATH), directory = open(".", O_RDONLY | O_DIRECTORY), null = open("/dev/null", O_RDWR);
    CHECK(write(file, "contents", 8) == 8 && !pipe(ends));
    RUN(contents);
    RUN(descriptors);
    RUN(names);
    RUN(memory);
    RUN(waiting);
}
