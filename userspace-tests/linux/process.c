/* Memory, threads, fork and exec. It prints the name of each part that holds. */
#include "check.h"

#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <spawn.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>

enum { PAGE = 4096, RW = PROT_READ | PROT_WRITE, THREADS = 4, ROUNDS = 2000 };
static char *self;

static char *map(size_t length, int sharing) {
    char *start = mmap(NULL, length, RW, sharing | MAP_ANONYMOUS, -1, 0);
    CHECK(start != MAP_FAILED);
    return start;
}

static int exit_code(pid_t child) {
    int status;
    CHECK(child > 0 && waitpid(child, &status, 0) == child && WIFEXITED(status));
    return WEXITSTATUS(status);
}

static void memory(void) {
    char *start = map(4 * PAGE, MAP_PRIVATE);
    memset(start, 'a', 4 * PAGE);
    CHECK(madvise(start + PAGE, PAGE, MADV_DONTNEED) == 0 && start[0] == 'a' && start[PAGE] == 0);
    CHECK(munmap(start + 2 * PAGE, PAGE) == 0);
    FAILS(mprotect(start, 4 * PAGE, RW), ENOMEM);
    FAILS(msync(start, 4 * PAGE, MS_SYNC), ENOMEM);
    FAILS(mremap(start, 2 * PAGE, 4 * PAGE, 0), ENOMEM);
    FAILS(mmap(start, PAGE, RW, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0), EEXIST);
    char *moved = mremap(start, 2 * PAGE, 1000 * PAGE, MREMAP_MAYMOVE);
    CHECK(moved != MAP_FAILED && moved[0] == 'a' && moved[999 * PAGE] == 0);
    CHECK(mremap(moved, PAGE, PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, start + 3 * PAGE) == start + 3 * PAGE);
    CHECK(start[3 * PAGE] == 'a');
    FAILS(mmap(NULL, 0, RW, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), EINVAL);
    FAILS(mmap(NULL, -PAGE, RW, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), ENOMEM);

    char *end = (char *)syscall(SYS_brk, 0);
    CHECK((char *)syscall(SYS_brk, end + 10 * PAGE) == end + 10 * PAGE && end[9 * PAGE] == 0);
    CHECK((char *)syscall(SYS_brk, end) == end);
}

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static long turn;
static __thread long own_turns;

static void *take_turns(void *place) {
    pthread_mutex_lock(&lock);
    for (; own_turns < ROUNDS / THREADS; own_turns++, turn++) {
        while (turn % THREADS != (long)place) pthread_cond_wait(&changed, &lock);
        pthread_cond_broadcast(&changed);
    }
    pthread_mutex_unlock(&lock);
    return (void *)own_turns;
}

static void *pause_forever(void *unused) {
    for (;;) pause();
    return unused;
}

static void threads(void) {
    pthread_t all[THREADS];
    void *result;
    for (long i = 0; i < THREADS; i++) CHECK(pthread_create(&all[i], NULL, take_turns, (void *)i) == 0);
    for (int i = 0; i < THREADS; i++) CHECK(pthread_join(all[i], &result) == 0 && (long)result == ROUNDS / THREADS);
    CHECK(turn == ROUNDS && own_turns == 0);

    struct timespec deadline, now;
    clock_gettime(CLOCK_REALTIME, &deadline);
    deadline.tv_sec++;
    deadline.tv_nsec = 0;
    pthread_mutex_lock(&lock);
    while (pthread_cond_timedwait(&changed, &lock, &deadline) != ETIMEDOUT) {}
    CHECK(clock_gettime(CLOCK_REALTIME, &now) == 0 && now.tv_sec >= deadline.tv_sec);
}

static void affinity(void) {
    cpu_set_t all, one;
    CHECK(sched_getaffinity(0, sizeof all, &all) == 0);
    for (int cpu = 0; cpu < CPU_SETSIZE; cpu++) {
        if (!CPU_ISSET(cpu, &all)) continue;
        CPU_ZERO(&one);
        CPU_SET(cpu, &one);
        CHECK(sched_setaffinity(0, sizeof one, &one) == 0 && sched_getcpu() == cpu);
    }
    CHECK(sched_setaffinity(0, sizeof all, &all) == 0);
}

static int ends[2];
static volatile int stop;

static void *keep_the_handler_busy(void *unused) {
    while (!stop) {
        close(open("/dev/null", O_RDONLY));
        munmap(map(PAGE, MAP_PRIVATE), PAGE);
    }
    return unused;
}

static void *read_a_byte(void *byte) {
    CHECK(read(ends[0], byte, 1) == 1);
    return NULL;
}

static void forks(void) {
    char *shared = map(PAGE, MAP_SHARED), *private = map(PAGE, MAP_PRIVATE), byte;
    pthread_t busy, reader;
    CHECK(pipe(ends) == 0 && pthread_create(&reader, NULL, read_a_byte, &byte) == 0);
    CHECK(pthread_create(&busy, NULL, keep_the_handler_busy, NULL) == 0);
    for (int round = 1; round <= 20; round++) {
        pid_t parent = getpid(), child = fork();
        if (child == 0) {
            *shared = *private = round;
            _exit(getppid() == parent && close(open("/dev/null", O_RDONLY)) == 0 ? round : 0);
        }
        CHECK(exit_code(child) == round && *shared == round && *private == 0);
    }
    stop = 1;
    /* The child can close a descriptor that another thread was waiting on. */
    pid_t child = fork();
    if (child == 0) {
        close(ends[0]);
        signal(SIGPIPE, SIG_IGN);
        struct timespec nap = {0, 1000000};
        while (write(ends[1], "x", 1) == 1) nanosleep(&nap, NULL);
        _exit(errno);
    }
    CHECK(pthread_join(busy, NULL) == 0 && pthread_join(reader, NULL) == 0 && close(ends[0]) == 0);
    CHECK(exit_code(child) == EPIPE);
}

static void robust_mutexes(void) {
    pthread_mutex_t *mutex = (void *)map(PAGE, MAP_SHARED);
    pthread_mutexattr_t how;
    pthread_mutexattr_init(&how);
    pthread_mutexattr_setpshared(&how, PTHREAD_PROCESS_SHARED);
    CHECK(pthread_mutexattr_setrobust(&how, PTHREAD_MUTEX_ROBUST) == 0 && pthread_mutex_init(mutex, &how) == 0);
    pid_t child = fork();
    if (child == 0) _exit(pthread_mutex_lock(mutex));
    CHECK(exit_code(child) == 0 && pthread_mutex_lock(mutex) == EOWNERDEAD);
}

static void *exec_self(void *unused) {
    execle(self, "other name", "after exec", NULL, (char *[]){"ONLY=this", NULL});
    return unused;
}

static int after_exec(char **arguments) {
    CHECK(!strcmp(arguments[0], "other name") && !strcmp(environ[0], "ONLY=this") && !environ[1]);
    CHECK(syscall(SYS_gettid) == getpid() && fcntl(20, F_GETFD) == 0);
    FAILS(fcntl(21, F_GETFD), EBADF);
    CHECK(signal(SIGUSR1, SIG_DFL) == SIG_IGN && signal(SIGUSR2, SIG_DFL) == SIG_DFL);
    return 42;
}

static void write_script(const char *path, const char *text, int mode) {
    int file = open(path, O_CREAT | O_WRONLY, mode);
    CHECK(dprintf(file, text, self) > 0 && close(file) == 0);
}

static int spawn(char *path, pid_t *child) {
    return posix_spawn(child, path, NULL, NULL, (char *[]){path, "last", NULL}, environ);
}

static void execs(void) {
    pid_t child = fork();
    if (child == 0) {
        pthread_t thread;
        signal(SIGUSR1, SIG_IGN);
        signal(SIGUSR2, _exit);
        CHECK(dup2(1, 20) == 20 && dup3(1, 21, O_CLOEXEC) == 21);
        pthread_create(&thread, NULL, pause_forever, NULL);
        pthread_create(&thread, NULL, exec_self, NULL);
        for (;;) {}
    }
    CHECK(exit_code(child) == 42);

    write_script("script", "#! %s  from a  script \nignored", 0755);
    write_script("private", "#!%s", 0644);
    write_script("orphan", "#!%s-missing", 0755);
    write_script("text", "%s", 0755);
    write_script("loop", "#!loop", 0755);
    CHECK(spawn("./script", &child) == 0 && exit_code(child) == 43);
    CHECK(spawn("missing", &child) == ENOENT && spawn("private", &child) == EACCES);
    CHECK(spawn("orphan", &child) == ENOENT && spawn("text", &child) == ENOEXEC);
    CHECK(spawn("loop", &child) == ELOOP && spawn(".", &child) == EACCES);
    FAILS(wait(NULL), ECHILD);
}

static void limits(void) {
    struct rlimit limit;
    CHECK(getrlimit(RLIMIT_NOFILE, &limit) == 0);
    limit.rlim_cur = 30;
    CHECK(setrlimit(RLIMIT_NOFILE, &limit) == 0 && dup2(0, 29) == 29);
    FAILS(dup2(0, 30), EBADF);
    FAILS(fcntl(0, F_DUPFD, 29), EMFILE);
    /* An open that finds no descriptor changes nothing. */
    struct stat status;
    while (dup(0) >= 0) {}
    FAILS(open("script", O_WRONLY | O_TRUNC), EMFILE);
    FAILS(open("new", O_WRONLY | O_CREAT, 0644), EMFILE);
    CHECK(stat("script", &status) == 0 && status.st_size > 0 && access("new", F_OK) == -1);
}

int main(int count, char **arguments) {
    if (count == 2) return after_exec(arguments);
    if (count == 4) return strcmp(arguments[1], "from a  script") || strcmp(arguments[2], "./script") ? 1 : 43;
    self = arguments[0];
    RUN(memory);
    RUN(threads);
    RUN(affinity);
    RUN(forks);
    RUN(robust_mutexes);
    RUN(execs);
    RUN(limits);
}
