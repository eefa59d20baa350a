/* Checks what processes share, in the current directory. Prints each part's name once it passes. */
#include "check.h"
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/ioctl.h>
#include <sys/shm.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/time.h>
#include <sys/timerfd.h>
#include <sys/un.h>
#include <sys/wait.h>

/* Runs the statements in a new process, and gives its id. */
#define CHILD(...) ({ pid_t forked = fork(); CHECK(forked >= 0); if (!forked) { __VA_ARGS__; _exit(0); } forked; })

static char sent[1 << 20], got[1 << 20];
static volatile sig_atomic_t sender;

static int status_of(pid_t child) {
    int status;
    CHECK(waitpid(child, &status, 0) == child);
    return status;
}

static int events_of(int fd) {
    struct pollfd watched = {fd, POLLIN | POLLOUT | POLLRDHUP};
    CHECK(poll(&watched, 1, 0) >= 0);
    return watched.revents;
}

static void read_exactly(int fd, size_t length) {
    for (ssize_t done = 0, count; done < length; done += count)
        CHECK((count = read(fd, got + done, length - done)) > 0);
}

static void note_sender(int number, siginfo_t *info, void *context) {
    sender = info->si_pid;
}

static void pipes(void) {
    int ends[2], waiting;
    CHECK(!pipe(ends));
    pid_t child = CHILD(CHECK(write(ends[1], sent, sizeof sent) == sizeof sent));
    read_exactly(ends[0], sizeof sent);
    CHECK(!status_of(child) && !memcmp(sent, got, sizeof sent));

    /* Writes of PIPE_BUF bytes never mix, though the reader leaves room for less. */
    for (char mark = 'a'; mark < 'd'; mark++)
        CHILD(memset(got, mark, 4096); for (int i = 0; i < 40; i++) CHECK(write(ends[1], got, 4096) == 4096));
    for (int i = 0; i < 3 * 40; i++) {
        read_exactly(ends[0], 1000);
        char mark = got[0];
        read_exactly(ends[0], 3096);
        CHECK(got[0] == mark && got[3095] == mark);
    }
    while (wait(&waiting) > 0)
        CHECK(!waiting);

    CHECK(!fcntl(ends[1], F_SETFL, O_NONBLOCK) && write(ends[1], sent, sizeof sent) == 65536);
    FAILS(write(ends[1], sent, 1), EAGAIN);
    CHECK(!ioctl(ends[0], FIONREAD, &waiting) && waiting == 65536 && !events_of(ends[1]));
    FAILS(write(ends[0], sent, 1), EBADF);
    CHECK(!close(ends[1]) && events_of(ends[0]) == (POLLIN | POLLHUP));
    CHECK(read(ends[0], got, sizeof got) == 65536 && !read(ends[0], got, 1));

    CHECK(!pipe(ends) && !close(ends[0]) && events_of(ends[1]) == (POLLOUT | POLLERR));
    CHECK(status_of(CHILD(signal(SIGPIPE, SIG_DFL); CHECK(write(ends[1], "", 1)))) == SIGPIPE);
    FAILS(write(ends[1], "", 1), EPIPE);
}

static void fifos(void) {
    CHECK(!mkfifo("fifo", 0600));
    FAILS(open("fifo", O_WRONLY | O_NONBLOCK), ENXIO);
    pid_t child = CHILD(CHECK(write(open("fifo", O_WRONLY), "once", 4) == 4));
    int fd = open("fifo", O_RDONLY);
    CHECK(!status_of(child) && read(fd, got, 9) == 4 && !read(fd, got, 9) && !close(fd));
    CHECK(!events_of(fd = open("fifo", O_RDONLY | O_NONBLOCK)) && !close(fd));
}

static void sockets(void) {
    struct sockaddr_un name = {AF_UNIX, "socket"}, seen;
    struct sockaddr *address = (struct sockaddr *)&name;
    int listener = socket(AF_UNIX, SOCK_STREAM, 0), other = socket(AF_UNIX, SOCK_STREAM, 0);
    FAILS(connect(other, address, sizeof name), ENOENT);
    CHECK(!bind(listener, address, sizeof name));
    FAILS(bind(other, address, sizeof name), EADDRINUSE);
    FAILS(connect(other, address, sizeof name), ECONNREFUSED);
    FAILS(send(other, "", 1, 0), ENOTCONN);
    CHECK(!listen(listener, 1) && !events_of(listener));

    pid_t child = CHILD(
        socklen_t length = sizeof seen;
        CHECK(!connect(other, address, sizeof name));
        CHECK(!getpeername(other, (struct sockaddr *)&seen, &length) && length == 9);
        CHECK(!strcmp(seen.sun_path, "socket"));
        CHECK(send(other, sent, sizeof sent, 0) == sizeof sent && !shutdown(other, SHUT_WR));
        CHECK(recv(other, got, 9, 0) == 4 && !memcmp(got, "abcd", 4)));
    int fd = accept4(listener, NULL, NULL, SOCK_CLOEXEC);
    struct ucred peer;
    CHECK(!getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &(socklen_t){sizeof peer}));
    CHECK(peer.pid == child && fcntl(fd, F_GETFD) == FD_CLOEXEC);
    CHECK(recv(fd, got, 1, MSG_PEEK) == 1 && recv(fd, got, sizeof got, MSG_WAITALL) == sizeof got);
    CHECK(!memcmp(sent, got, sizeof sent) && !recv(fd, got, 1, 0));
    CHECK(events_of(fd) == (POLLIN | POLLOUT | POLLRDHUP));
    struct iovec parts[] = {{"ab", 2}, {"cd", 2}};
    CHECK(sendmsg(fd, &(struct msghdr){.msg_iov = parts, .msg_iovlen = 2}, 0) == 4);
    CHECK(!status_of(child) && !close(other) && events_of(fd) & POLLHUP);
    CHECK(!status_of(CHILD(signal(SIGPIPE, SIG_DFL); FAILS(send(fd, "", 1, MSG_NOSIGNAL), EPIPE))));

    /* An abstract name is free again once its socket is closed. */
    sprintf(name.sun_path, "%c%d", 0, getpid());
    CHECK(!bind(fd = socket(AF_UNIX, SOCK_STREAM, 0), address, sizeof name));
    FAILS(bind(other = socket(AF_UNIX, SOCK_STREAM, 0), address, sizeof name), EADDRINUSE);
    CHECK(!close(fd) && !bind(other, address, sizeof name));
}

static int watch(int set, int operation, int fd, unsigned events) {
    return epoll_ctl(set, operation, fd, &(struct epoll_event){events, {.fd = fd}});
}

/* The one descriptor that is ready, or -1 for none. */
static int ready(int set, int timeout) {
    struct epoll_event events[2];
    int count = epoll_wait(set, events, 2, timeout);
    CHECK(count == 0 || count == 1);
    return count ? events[0].data.fd : -1;
}

static void epoll(void) {
    int set = epoll_create1(0), pair[2], counter = eventfd(0, EFD_NONBLOCK);
    CHECK(!socketpair(AF_UNIX, SOCK_STREAM, 0, pair));
    FAILS(recv(pair[0], got, 1, MSG_DONTWAIT), EAGAIN);
    FAILS(watch(set, EPOLL_CTL_MOD, pair[0], EPOLLIN), ENOENT);
    FAILS(watch(set, EPOLL_CTL_ADD, open(".", O_RDONLY), EPOLLIN), EPERM);
    CHECK(!watch(set, EPOLL_CTL_ADD, pair[0], EPOLLIN) && ready(set, 20) == -1);
    FAILS(watch(set, EPOLL_CTL_ADD, pair[0], EPOLLIN), EEXIST);

    pid_t child = CHILD(usleep(20000); CHECK(write(pair[1], "", 1) == 1));
    CHECK(ready(set, -1) == pair[0] && ready(set, 0) == pair[0] && !status_of(child));
    CHECK(events_of(set) == POLLIN && !watch(set, EPOLL_CTL_MOD, pair[0], EPOLLIN | EPOLLET));
    CHECK(ready(set, 0) == pair[0] && ready(set, 0) == -1);
    CHECK(write(pair[1], "", 1) == 1 && ready(set, 0) == pair[0]);
    CHECK(!watch(set, EPOLL_CTL_MOD, pair[0], EPOLLIN | EPOLLONESHOT) && ready(set, 0) == pair[0]);
    CHECK(write(pair[1], "", 1) == 1 && ready(set, 0) == -1);
    CHECK(!watch(set, EPOLL_CTL_MOD, pair[0], EPOLLIN) && !close(pair[0]) && ready(set, 0) == -1);

    eventfd_t value;
    CHECK(!watch(set, EPOLL_CTL_ADD, counter, EPOLLIN));
    CHECK(!eventfd_write(counter, 2) && !eventfd_write(counter, 3) && ready(set, 0) == counter);
    CHECK(!eventfd_read(counter, &value) && value == 5 && ready(set, 0) == -1);
    FAILS(eventfd_read(counter, &value), EAGAIN);

    int timer = timerfd_create(CLOCK_MONOTONIC, 0);
    struct itimerspec every = {{0, 1000000}, {0, 20000000}}, hour = {{}, {3600}}, old;
    CHECK(!watch(set, EPOLL_CTL_ADD, timer, EPOLLIN) && !timerfd_settime(timer, 0, &every, NULL));
    CHECK(ready(set, -1) == timer && !usleep(5000) && !eventfd_read(timer, &value) && value > 5);
    CHECK(!timerfd_settime(timer, 0, &hour, &old) && old.it_interval.tv_nsec == 1000000);
    CHECK(ready(set, 0) == -1 && !timerfd_gettime(timer, &old) && old.it_value.tv_sec > 3000);
}

static void processes(void) {
    pid_t leader = CHILD(for (;;) pause()), member = CHILD(for (;;) pause());
    CHECK(!setpgid(leader, leader) && !setpgid(member, leader) && getpgid(member) == leader);
    CHECK(!waitpid(-leader, NULL, WNOHANG) && !kill(-leader, SIGTERM));
    CHECK(status_of(leader) == SIGTERM && status_of(member) == SIGTERM);
    FAILS(kill(leader, 0), ESRCH);
    FAILS(wait(NULL), ECHILD);
    CHECK(!status_of(CHILD(CHECK(setsid() == getpid() && getsid(0) == getpid()); FAILS(setsid(), EPERM))));

    int ends[2];
    CHECK(!pipe(ends));
    pid_t blocked = CHILD(CHECK(read(ends[0], got, 1))), parent = getpid();
    CHECK(!kill(blocked, SIGKILL) && status_of(blocked) == SIGKILL);

    struct sigaction action = {.sa_sigaction = note_sender, .sa_flags = SA_SIGINFO | SA_RESTART};
    CHECK(!sigaction(SIGUSR1, &action, NULL));
    pid_t child = CHILD(CHECK(getppid() == parent && !kill(parent, SIGUSR1)); _exit(7));
    CHECK(status_of(child) == 7 << 8);
    CHECK(sender == child);

    /* A signal that a new process sends itself at once is not lost on the way to its parent. */
    for (int round = 0; round < 20; round++)
        CHECK(status_of(CHILD(raise(SIGTERM))) == SIGTERM);

    /* A signal arrives before anything that its sender does next. */
    for (int round = 0; round < 20; round++) {
        CHECK(status_of(CHILD(CHECK(!setpgid(0, 0) && !kill(0, SIGTERM)))) == SIGTERM);
        int line[2];
        CHECK(!pipe(line));
        pid_t reader = CHILD(close(line[1]); CHECK(!read(line[0], got, 1)));
        CHECK(!kill(reader, SIGTERM) && !close(line[1]) && !close(line[0]) && status_of(reader) == SIGTERM);
    }

    /* An orphan has another parent as soon as its old one can be waited for. */
    int go[2], answer[2];
    CHECK(!pipe(go) && !pipe(answer));
    pid_t middle = CHILD(CHILD(CHECK(read(go[0], got, 1) == 1 && dprintf(answer[1], "%d", getppid()) > 0)));
    char adopter[16] = "";
    CHECK(!status_of(middle) && write(go[1], "x", 1) == 1 && read(answer[0], adopter, 15) > 0);
    CHECK(atoi(adopter) != middle);

    /* The timer repeats, since it may first fire before the read begins. */
    action.sa_flags = SA_SIGINFO;
    CHECK(!sigaction(SIGALRM, &action, NULL));
    CHECK(!setitimer(ITIMER_REAL, &(struct itimerval){{0, 20000}, {0, 20000}}, NULL));
    FAILS(read(ends[0], got, 1), EINTR);
    CHECK(!setitimer(ITIMER_REAL, &(struct itimerval){}, NULL));
    signal(SIGALRM, SIG_IGN);
}

static void segments(void) {
    int id = shmget(IPC_PRIVATE, 5000, 0600);
    volatile char *memory = shmat(id, NULL, 0);
    struct shmid_ds status;
    CHECK(memory != (void *)-1 && !shmctl(id, IPC_RMID, NULL) && !memory[4999]);
    CHECK(!status_of(CHILD(
        CHECK(!shmctl(id, IPC_STAT, &status) && status.shm_nattch == 2);
        memory[4999] = 42)));
    CHECK(memory[4999] == 42 && !shmctl(id, IPC_STAT, &status));
    CHECK(status.shm_nattch == 1 && status.shm_segsz == 5000 && !shmdt((void *)memory));
    FAILS(shmctl(id, IPC_STAT, &status), EINVAL);
    FAILS(shmget(IPC_PRIVATE, 0, 0600), EINVAL);
}

int main(void) {
    for (size_t i = 0; i < sizeof sent; i++)
        sent[i] = i % 251;
    signal(SIGPIPE, SIG_IGN);
    RUN(pipes);
    RUN(fifos);
    RUN(sockets);
    RUN(epoll);
    RUN(processes);
    RUN(segments);
}
