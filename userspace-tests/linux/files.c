/* The file calls that pjdfstest and fsx leave out. It prints the name of each part that holds. */
#include "check.h"

#include <dirent.h>
#include <fcntl.h>
#include <limits.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <sys/xattr.h>

enum { PAGE = 4096 };

static int create(const char *path) {
    int file = open(path, O_CREAT | O_RDWR, 0666);
    CHECK(file >= 0);
    return file;
}

static void descriptors(void) {
    char one[3], two[8];
    struct stat status;
    umask(027);
    int file = create("a"), twin = dup(file);
    CHECK(writev(file, (struct iovec[]){{"ab", 2}, {NULL, 0}, {"cdef", 4}}, 3) == 6);
    CHECK(lseek(twin, 0, SEEK_CUR) == 6 && lseek(twin, 1, SEEK_SET) == 1);
    CHECK(readv(file, (struct iovec[]){{one, 3}, {two, 8}}, 2) == 5);
    CHECK(!memcmp(one, "bcd", 3) && !memcmp(two, "ef", 2));
    CHECK(fcntl(file, F_SETFL, O_APPEND) == 0 && fcntl(twin, F_GETFL) & O_APPEND);
    CHECK(lseek(file, 0, SEEK_SET) == 0 && write(twin, "g", 1) == 1);
    CHECK(fstat(file, &status) == 0 && status.st_size == 7 && status.st_mode == (S_IFREG | 0640));
    CHECK(close(file) == 0 && open("a", O_PATH) == file);
    FAILS(read(file, one, 1), EBADF);
    FAILS(pread(twin, one, 1, -1), EINVAL);
    FAILS(close(999), EBADF);
}

static void directories(void) {
    char name[PATH_MAX], here[PATH_MAX], seen[3000] = {0};
    CHECK(mkdir("d", 0755) == 0 && getcwd(here, sizeof here));
    int directory = open("d", O_RDONLY | O_DIRECTORY), count = 0;
    for (unsigned i = 0; i < sizeof seen; i++) {
        sprintf(name, "%u-with-a-name-long-enough-for-several-batches", i);
        CHECK(mknodat(directory, name, S_IFREG | 0600, 0) == 0);
    }
    DIR *listing = fdopendir(directory);
    for (struct dirent *entry; (entry = readdir(listing)); count++) {
        if (entry->d_name[0] == '.') continue;
        CHECK(!seen[atoi(entry->d_name)]++ && unlinkat(directory, entry->d_name, 0) == 0);
    }
    CHECK(count == sizeof seen + 2);
    for (rewinddir(listing), count = 0; readdir(listing);) count++;
    CHECK(count == 2 && fchdir(directory) == 0 && getcwd(name, sizeof name));
    CHECK(!strcmp(name + strlen(here), "/d") && chdir("..") == 0);
    CHECK(symlink(name, "absolute") == 0 && close(create("absolute/file")) == 0 && access("d/file", F_OK) == 0);
}

static void attributes(void) {
    char value[8];
    struct statfs space;
    int file = create("b");
    CHECK(fsetxattr(file, "user.key", "value", 5, XATTR_CREATE) == 0);
    FAILS(setxattr("b", "user.key", "", 0, XATTR_CREATE), EEXIST);
    FAILS(getxattr("b", "user.key", value, 4), ERANGE);
    CHECK(getxattr("b", "user.key", value, sizeof value) == 5 && !memcmp(value, "value", 5));
    CHECK(removexattr("b", "user.key") == 0);
    FAILS(fgetxattr(file, "user.key", NULL, 0), ENODATA);
    CHECK(fstatfs(file, &space) == 0 && space.f_bfree > 0 && space.f_bfree < space.f_blocks);
}

static void mappings(void) {
    char byte;
    int file = create("c");
    CHECK(posix_fallocate(file, 0, 2 * PAGE) == 0);
    char *shared = mmap(NULL, 2 * PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    char *private = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE, file, PAGE);
    shared[PAGE] = 's';
    CHECK(pread(file, &byte, 1, PAGE) == 1 && byte == 's' && private[0] == 's');
    private[0] = 'p';
    CHECK(pwrite(file, private, 1, 0) == 1 && shared[0] == 'p' && shared[PAGE] == 's');
    CHECK(pread(file, shared + 9, 1, PAGE) == 1 && shared[9] == 's' && msync(shared, 2 * PAGE, MS_SYNC) == 0);
    /* Populating stores nothing. */
    struct stat before, after;
    int sparse = create("sparse");
    CHECK(ftruncate(sparse, 64 * PAGE) == 0 && fstat(sparse, &before) == 0);
    CHECK(mmap(NULL, 64 * PAGE, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_POPULATE, sparse, 0) != MAP_FAILED);
    CHECK(fstat(sparse, &after) == 0 && after.st_mtim.tv_nsec == before.st_mtim.tv_nsec);
    FAILS(mmap(NULL, PAGE, PROT_WRITE, MAP_SHARED, open("c", O_RDONLY), 0), EACCES);
}

static int lock(int file, int command, int type, int start, int length) {
    return fcntl(file, command, &(struct flock){.l_type = type, .l_start = start, .l_len = length});
}

static void locks(void) {
    int file = create("e"), other = create("e"), ends[2], status;
    CHECK(flock(file, LOCK_EX) == 0);
    FAILS(flock(other, LOCK_SH | LOCK_NB), EAGAIN);
    CHECK(lock(file, F_SETLK, F_WRLCK, 10, 5) == 0 && lock(other, F_SETLK, F_WRLCK, 12, 8) == 0);
    FAILS(lock(other, F_OFD_SETLK, F_RDLCK, 10, 1), EAGAIN);
    CHECK(pipe(ends) == 0);
    if (fork() == 0) {
        struct flock held = {.l_type = F_RDLCK};
        CHECK(fcntl(file, F_GETLK, &held) == 0 && held.l_pid == getppid());
        CHECK(held.l_type == F_WRLCK && held.l_start == 10 && held.l_len == 10);
        FAILS(lock(file, F_SETLK, F_RDLCK, 19, 0), EAGAIN);
        CHECK(write(ends[1], "x", 1) == 1);
        _exit(lock(file, F_SETLKW, F_WRLCK, 0, 0));
    }
    /* Closing any descriptor of the file ends the process's locks, and so does its exit. */
    CHECK(close(ends[1]) == 0 && read(ends[0], &status, 1) == 1 && close(create("e")) == 0);
    CHECK(wait(&status) > 0 && status == 0 && lock(file, F_SETLK, F_WRLCK, 0, 0) == 0);
}

static void devices(void) {
    char bytes[32] = {1}, zeros[32] = {0};
    CHECK(read(open("/dev/null", O_RDONLY), bytes, 1) == 0 && write(open("/dev/null", O_WRONLY), bytes, 9) == 9);
    CHECK(read(open("/dev/zero", O_RDONLY), bytes, 32) == 32 && !memcmp(bytes, zeros, 32));
    CHECK(read(open("/dev/urandom", O_RDONLY), bytes, 32) == 32 && memcmp(bytes, zeros, 32));
    FAILS(write(open("/dev/full", O_WRONLY), bytes, 1), ENOSPC);
    CHECK(read(open("/proc/self/exe", O_RDONLY), bytes, 4) == 4 && !memcmp(bytes, "\177ELF", 4));
    FAILS(open("/dev/null/x", O_RDONLY), ENOTDIR);
    FAILS(rename("a", "/dev/a"), EXDEV);
}

int main(void) {
    RUN(descriptors);
    RUN(directories);
    RUN(attributes);
    RUN(mappings);
    RUN(locks);
    RUN(devices);
}
