/* Other processes. Each has the descriptors and mappings that there were when it was forked. */
#include "differential.h"

#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/wait.h>

int actor;
void *shared;

static struct peer {
    pid_t pid;
    int line;
} peers[1 + PEERS];

struct order {
    long (*function)(const long *);
    long words[WORDS];
};

void begin_peers(void) {
    CHECK((shared = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0)) != MAP_FAILED);
    peers[SELF].pid = getpid();
}

static void serve(int line) {
    for (struct order order; read(line, &order, sizeof order) == sizeof order && order.function;) {
        long answer[2] = {order.function(order.words)};
        answer[1] = errno;
        CHECK(write(line, answer, sizeof answer) == sizeof answer);
    }
    _exit(0);
}

long act(long (*function)(const long *), const long words[WORDS]) {
    if (actor == SELF) return function(words);
    struct order order = {function};
    long answer[2];
    memcpy(order.words, words, sizeof order.words);
    CHECK(write(peers[actor].line, &order, sizeof order) == sizeof order);
    CHECK(read(peers[actor].line, answer, sizeof answer) == sizeof answer);
    return errno = answer[1], answer[0];
}

void act_in_all(long (*function)(const long *)) {
    for (actor = PEERS; actor != SELF; actor--)
        if (peers[actor].pid) act(function, (long[WORDS]){0});
    function(NULL);
}

void pick_actor(void) {
    actor = below(1 + PEERS);
    if (!peers[actor].pid) actor = SELF;
}

int actor_with_pid(pid_t pid) {
    for (int i = 0; i <= PEERS; i++)
        if (pid && peers[i].pid == pid) return i;
    return -1;
}

static void end(struct peer *peer) {
    int status;
    if (!peer->pid) return;
    CHECK(write(peer->line, &(struct order){0}, sizeof(struct order)) > 0 && !close(peer->line));
    CHECK(waitpid(peer->pid, &status, 0) > 0 && status == 0);
    peer->pid = 0;
}

void end_peers(void) {
    for (int i = 1; i <= PEERS; i++) end(&peers[i]);
}

static void fork_anew(void) {
    /* Above every descriptor that a call may name. */
    enum { FIRST_LINE = 200 };
    int number = 1 + below(PEERS), ends[2];
    struct peer *peer = &peers[number];
    end(peer);
    say("peer %d is forked anew", number);
    CHECK(!socketpair(AF_UNIX, SOCK_STREAM, 0, ends));
    for (int i = 0; i < 2; i++) {
        int low = ends[i];
        CHECK((ends[i] = fcntl(low, F_DUPFD, FIRST_LINE)) >= 0 && !close(low));
    }
    CHECK((peer->pid = fork()) >= 0);
    close(ends[peer->pid != 0]);
    if (!peer->pid) serve(ends[1]);
    peer->line = ends[0];
}

static void close_in_peer(void) {
    pick_actor();
    if (actor != SELF) CALL(close, "d", any_fd());
}

const struct action peer_actions[] = {{2, fork_anew}, {1, close_in_peer}, {0}};
