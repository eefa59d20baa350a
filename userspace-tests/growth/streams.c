/* The dimensions that the Linux server keeps. Each element is in one epoll set, and is idle unless it is being used. */
#include "growth.h"
#include <sys/epoll.h>
#include <sys/shm.h>
#include <sys/timerfd.h>

enum { MOST = 2000 };
static int set, ends[MOST][2];
static void *attached[MOST];

static void watch(int i) {
    CHECK(i < MOST && (set || (set = epoll_create1(0)) > 0));
    COST("epoll_ctl", epoll_ctl(set, EPOLL_CTL_ADD, ends[i][0], &(struct epoll_event){EPOLLIN, {.fd = i}}) == 0);
}

/* A close does not wait for the server, so a call that does follows it. */
static bool is_served(void) { return fcntl(set, F_GETFL) >= 0; }

void add_fifo(int i) {
    CHECK(mkfifo("fifo", 0600) == 0);
    COST("open-fifo", (ends[i][0] = open("fifo", O_RDONLY | O_NONBLOCK)) >= 0);
    CHECK((ends[i][1] = open("fifo", O_WRONLY)) >= 0 && unlink("fifo") == 0);
    watch(i);
}

void use_fifo(int i) {
    struct epoll_event events[2];
    COST("write", write(ends[i][1], "x", 1) == 1);
    COST("epoll_wait", epoll_wait(set, events, 2, -1) == 1 && events[0].data.fd == i);
    COST("read", read(ends[i][0], events, 1) == 1);
}

void remove_fifo(int i) {
    COST("close_range", close_range(ends[i][1], ends[i][1], 0) == 0 && is_served());
    COST("close", close(ends[i][0]) == 0 && is_served());
}

void add_timer(int i) {
    COST("timerfd_create", (ends[i][0] = timerfd_create(CLOCK_MONOTONIC, 0)) >= 0);
    COST("timerfd_settime", timerfd_settime(ends[i][0], 0, &(struct itimerspec){.it_value = {86400}}, NULL) == 0);
    watch(i);
}

void remove_timer(int i) { COST("close", close(ends[i][0]) == 0 && is_served()); }

void add_segment(int i) {
    COST("shmget", (ends[i][0] = shmget(1 + i, PAGE, IPC_CREAT | IPC_EXCL | 0600)) >= 0);
    COST("shmat", (attached[i] = shmat(ends[i][0], NULL, 0)) != (void *)-1);
}

void remove_segment(int i) {
    COST("shmdt", shmdt(attached[i]) == 0);
    COST("shmctl", shmctl(ends[i][0], IPC_RMID, NULL) == 0);
}
