/* Usage, as root: users permissions|appetite */
#include "check.h"

#include <fcntl.h>
#include <signal.h>
#include <stdbool.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/resource.h>
#include <sys/shm.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <sys/wait.h>

enum { OWNER = 1000, OTHER = 1001, GROUP = 2000 };

static void become(uid_t user, gid_t group) { CHECK(!seteuid(0) && !setegid(group) && !seteuid(user)); }

/* A descriptor that only names its file takes no permission, and no service sees this open. */
static int reopen(int fd, int flags) {
    char path[32];
    sprintf(path, "/proc/self/fd/%d", fd);
    return open(path, flags | O_NONBLOCK);
}

static void fifos(void) {
    CHECK(!mkfifo("fifo", 0640) && !chown("fifo", OWNER, GROUP));
    become(OTHER, OTHER);
    int name = open("fifo", O_PATH), reader;
    FAILS(reopen(name, O_RDONLY), EACCES);
    become(OTHER, GROUP);
    FAILS(reopen(name, O_RDWR), EACCES);
    CHECK((reader = reopen(name, O_RDONLY)) >= 0);
    become(OWNER, OWNER);
    char byte;
    CHECK(write(reopen(name, O_WRONLY), "!", 1) == 1 && read(reader, &byte, 1) == 1 && byte == '!');
    become(0, 0);
}

static void sockets(void) {
    struct sockaddr_un address = {AF_UNIX, "socket"};
    int listener = socket(AF_UNIX, SOCK_STREAM, 0), client = socket(AF_UNIX, SOCK_STREAM, 0);
    CHECK(!bind(listener, (void *)&address, sizeof address) && !listen(listener, 1));
    CHECK(!chown("socket", OWNER, GROUP) && !chmod("socket", 0764));
    become(OTHER, OTHER);
    FAILS(connect(client, (void *)&address, sizeof address), EACCES);
    become(OTHER, GROUP);
    CHECK(!connect(client, (void *)&address, sizeof address) && accept(listener, NULL, NULL) >= 0);
    become(0, 0);
}

static char bytes[64 << 10];

static bool take_pipe(void) { return !pipe((int[2]){0}); }
static bool take_full_pipe(void) {
    int ends[2];
    return !pipe2(ends, O_NONBLOCK) && write(ends[1], bytes, sizeof bytes) > 0;
}
static bool take_member(void) {
    static int set, counter;
    if (!set) set = epoll_create1(0), counter = eventfd(0, 0);
    return !epoll_ctl(set, EPOLL_CTL_ADD, dup(counter), &(struct epoll_event){EPOLLIN});
}
static bool take_segment_of(size_t size) {
    int id = shmget(IPC_PRIVATE, size, 0600);
    if (id < 0) return false;
    char *memory = shmat(id, NULL, 0);
    CHECK(memory != (void *)-1 && !shmctl(id, IPC_RMID, NULL));
    for (size_t at = 0; at < size; at += 4096) memory[at] = 1;
    return true;
}
static bool take_segment(void) { return take_segment_of(1); }
static bool take_large_segment(void) { return take_segment_of(4 << 20); }
static bool take_process(void) {
    pid_t child = fork();
    if (!child) _exit(0);
    return child > 0;
}

/* Starts a process of `user` that takes up to `most` and keeps them. Returns how many it got. */
static int start_taker(uid_t user, bool (*take)(void), int most, int release[2]) {
    int report[2], count = 0;
    CHECK(!pipe(report));
    pid_t child = fork();
    CHECK(child >= 0);
    if (!child) {
        CHECK(!close(release[1]) && !setuid(user));
        while (count < most && take()) count++;
        CHECK(write(report[1], &count, sizeof count) > 0 && read(release[0], bytes, 1) == 0);
        _exit(0);
    }
    CHECK(!close(report[1]) && read(report[0], &count, sizeof count) == sizeof count && !close(report[0]));
    return count;
}

/* One user's processes take until a new one gets nothing. Another user and root still get theirs. */
static void exhaust(bool (*take)(void)) {
    int release[2], takers = 0, status;
    CHECK(!pipe(release));
    while (start_taker(OWNER, take, 1 << 20, release)) CHECK(++takers < 8);
    CHECK(takers && start_taker(OTHER, take, 1, release) && start_taker(0, take, 1, release));
    CHECK(!close(release[0]) && !close(release[1]));
    while (wait(&status) > 0) CHECK(status == 0);
}

#define EXHAUST(things, take) (exhaust(take), puts(things), fflush(stdout))

int main(int argc, char **argv) {
    if (!strcmp(argv[1], "permissions")) {
        umask(0);
        RUN(fifos), RUN(sockets);
        CHECK(!chdir("/tmp"));
        RUN(fifos), RUN(sockets);
        return 0;
    }
    CHECK(!setrlimit(RLIMIT_NOFILE, &(struct rlimit){1 << 16, 1 << 16}));
    EXHAUST("pipes", take_pipe);
    EXHAUST("full_pipes", take_full_pipe);
    EXHAUST("members", take_member);
    EXHAUST("segments", take_segment);
    EXHAUST("large_segments", take_large_segment);
    EXHAUST("processes", take_process);
}
