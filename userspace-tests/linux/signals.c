/* Signals, faults and bad pointers. It prints the name of each part that holds. */
#include "check.h"

#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <setjmp.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <time.h>
#include <ucontext.h>

enum { PAGE = 4096 };
static volatile sig_atomic_t taken;
static siginfo_t last;
static char *volatile handler_stack;
static sigjmp_buf escape;
static int ends[2];

static void note(int number, siginfo_t *info, void *context) {
    (void)number;
    last = *info;
    handler_stack = context;
    taken++;
}

static void note_and_escape(int number, siginfo_t *info, void *context) {
    note(number, info, context);
    siglongjmp(escape, 1);
}

static void on(int number, void (*handler)(int, siginfo_t *, void *), int flags) {
    struct sigaction action = {.sa_sigaction = handler, .sa_flags = SA_SIGINFO | flags};
    CHECK(sigaction(number, &action, NULL) == 0);
    taken = 0;
}

static sigset_t mask(int how, int number) {
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, number);
    CHECK(pthread_sigmask(how, &set, NULL) == 0);
    return set;
}

static void tick_every(long microseconds) {
    struct itimerval timer = {{0, microseconds}, {0, microseconds}};
    CHECK(setitimer(ITIMER_REAL, &timer, NULL) == 0);
}

static void delivery(void) {
    on(SIGUSR1, note, 0);
    CHECK(kill(getpid(), SIGUSR1) == 0 && taken == 1);
    CHECK(last.si_signo == SIGUSR1 && last.si_code == SI_USER && last.si_pid == getpid());

    sigset_t set = mask(SIG_BLOCK, SIGUSR1), pending, none;
    CHECK(raise(SIGUSR1) == 0 && raise(SIGUSR1) == 0 && taken == 1);
    CHECK(sigpending(&pending) == 0 && sigismember(&pending, SIGUSR1));
    sigemptyset(&none);
    FAILS(sigsuspend(&none), EINTR);
    CHECK(taken == 2);
    CHECK(raise(SIGUSR1) == 0 && taken == 2 && sigwaitinfo(&set, NULL) == SIGUSR1);
    FAILS(sigtimedwait(&set, NULL, &(struct timespec){0, 1000}), EAGAIN);
    mask(SIG_UNBLOCK, SIGUSR1);
    CHECK(taken == 2);

    on(SIGRTMIN, note, 0);
    mask(SIG_BLOCK, SIGRTMIN);
    for (int i = 0; i < 3; i++) CHECK(raise(SIGRTMIN) == 0);
    mask(SIG_UNBLOCK, SIGRTMIN);
    CHECK(taken == 3);

    on(SIGUSR2, note, SA_RESETHAND);
    CHECK(raise(SIGUSR2) == 0 && taken == 1 && signal(SIGUSR2, SIG_IGN) == SIG_DFL);
    CHECK(raise(SIGUSR2) == 0 && signal(SIGKILL, SIG_IGN) == SIG_ERR);
}

static void feed_on_third(int number, siginfo_t *info, void *context) {
    note(number, info, context);
    if (taken == 3) CHECK(write(ends[1], "x", 1) == 1);
}

static void interruption(void) {
    char byte;
    struct timespec left;
    CHECK(pipe(ends) == 0);
    on(SIGALRM, note, 0);
    tick_every(20000);
    FAILS(read(ends[0], &byte, 1), EINTR);
    on(SIGALRM, note, SA_RESTART);
    FAILS(poll(&(struct pollfd){ends[0], POLLIN, 0}, 1, -1), EINTR);
    FAILS(nanosleep(&(struct timespec){1000, 0}, &left), EINTR);
    CHECK(left.tv_sec > 0 && left.tv_sec <= 1000);
    tick_every(0);
    on(SIGALRM, feed_on_third, SA_RESTART);
    tick_every(20000);
    CHECK(read(ends[0], &byte, 1) == 1 && taken >= 3);
    tick_every(0);
}

static void scramble(int number, siginfo_t *info, void *context) {
    note(number, info, context);
    __asm__ volatile("pxor %%xmm7, %%xmm7; xor %%r8, %%r8" ::: "xmm7", "r8");
}

/* Values stay in registers while signals strike between and during calls. */
static void registers(void) {
    on(SIGALRM, scramble, SA_RESTART);
    tick_every(1000);
    for (long round = 1; taken < 100; round++) {
        long vector, general;
        __asm__ volatile("movq %2, %%xmm7; mov %2, %%r8; mov $1000, %%ecx; 1: loop 1b;"
                         "mov $39, %%eax; syscall; movq %%xmm7, %0; mov %%r8, %1"
                         : "=r"(vector), "=r"(general)
                         : "r"(round)
                         : "rax", "rcx", "r8", "r11", "xmm7");
        CHECK(vector == round && general == round);
    }
    tick_every(0);
}

#define RAISES(number, code, statement)                      \
    do {                                                     \
        on(number, note_and_escape, SA_ONSTACK);             \
        if (!sigsetjmp(escape, 1)) statement;                \
        CHECK(taken == 1 && last.si_code == (code));         \
        signal(number, SIG_DFL);                             \
    } while (0)

static void allow_stores(int number, siginfo_t *info, void *context) {
    note(number, info, context);
    CHECK(mprotect((void *)((long)info->si_addr & -PAGE), PAGE, PROT_READ | PROT_WRITE) == 0);
}

static void faults(void) {
    volatile char *page = mmap(NULL, PAGE, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    RAISES(SIGSEGV, SEGV_ACCERR, page[5] = 1);
    CHECK(last.si_addr == page + 5);
    on(SIGSEGV, allow_stores, 0);
    page[6] = 7;
    CHECK(taken == 1 && page[6] == 7 && munmap((void *)page, PAGE) == 0);
    RAISES(SIGSEGV, SEGV_MAPERR, (void)page[0]);
    RAISES(SIGILL, ILL_ILLOPN, __builtin_trap());
    RAISES(SIGFPE, FPE_INTDIV, __asm__ volatile("xor %%ecx, %%ecx; div %%ecx" ::: "rax", "rcx", "rdx"));

    static char spare[64 << 10];
    CHECK(sigaltstack(&(stack_t){.ss_sp = spare, .ss_size = sizeof spare}, NULL) == 0);
    on(SIGSEGV, note_and_escape, SA_ONSTACK);
    if (!sigsetjmp(escape, 1)) __asm__ volatile("1: sub $2048, %rsp; push %rax; jmp 1b");
    CHECK(handler_stack > spare && handler_stack < spare + sizeof spare);
    signal(SIGSEGV, SIG_DFL);
}

static void mapped_files(void) {
    int file = open("mapped", O_CREAT | O_RDWR, 0644);
    CHECK(ftruncate(file, PAGE + 1) == 0);
    volatile char *map = mmap(NULL, 3 * PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    map[PAGE] = 1;
    RAISES(SIGBUS, BUS_ADRERR, (void)map[2 * PAGE]);
    CHECK(last.si_addr == map + 2 * PAGE && ftruncate(file, PAGE) == 0);
    RAISES(SIGBUS, BUS_ADRERR, map[PAGE] = 2);
    FAILS(pread(file, (void *)map + PAGE, 1, 0), EFAULT);
    FAILS(syscall(SYS_fstat, file, map + PAGE), EFAULT);
    CHECK(ftruncate(file, 2 * PAGE) == 0 && map[PAGE] == 0);
}

static void bad_pointers(void) {
    char *pages = mmap(NULL, 2 * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(mprotect(pages + PAGE, PAGE, PROT_NONE) == 0);
    int file = open("pointers", O_CREAT | O_RDWR, 0644);
    CHECK(write(file, "text", 4) == 4);
    void *bad[] = {(void *)8, pages + PAGE, (void *)-PAGE, (void *)(1L << 60)};
    for (unsigned i = 0; i < sizeof bad / sizeof *bad; i++) {
        FAILS(syscall(SYS_open, bad[i], O_RDONLY), EFAULT);
        FAILS(syscall(SYS_stat, ".", bad[i]), EFAULT);
        FAILS(syscall(SYS_write, file, bad[i], 1), EFAULT);
        FAILS(syscall(SYS_pread64, file, bad[i], 1, 0), EFAULT);
        FAILS(syscall(SYS_writev, file, &(struct iovec){bad[i], 1}, 1), EFAULT);
        FAILS(syscall(SYS_clock_gettime, CLOCK_REALTIME, bad[i]), EFAULT);
        FAILS(syscall(SYS_rt_sigaction, SIGUSR1, bad[i], NULL, 8), EFAULT);
        FAILS(syscall(SYS_futex, bad[i], 0, 0, NULL), EFAULT);
        FAILS(syscall(SYS_pipe, bad[i]), EFAULT);
        FAILS(syscall(SYS_execve, "/proc/self/exe", bad[i], NULL), EFAULT);
    }
    /* A path may end with its page, but not run past it. */
    CHECK(access(strcpy(pages + PAGE - 9, "pointers"), F_OK) == 0);
    pages[PAGE - 1] = 'x';
    FAILS(access(pages + PAGE - 9, F_OK), EFAULT);
}

static int status_after(void (*body)(void)) {
    int status;
    pid_t child = fork();
    if (child == 0) {
        body();
        _exit(0);
    }
    CHECK(waitpid(child, &status, 0) == child);
    return status;
}

static void fault_while_blocked(void) {
    on(SIGSEGV, note, 0);
    mask(SIG_BLOCK, SIGSEGV);
    *(volatile char *)handler_stack = *(volatile char *)last.si_addr;
}

static void write_to_nobody(void) {
    CHECK(pipe(ends) == 0 && close(ends[0]) == 0);
    signal(SIGPIPE, SIG_DFL);
    CHECK(write(ends[1], "x", 1) == 0);
}

static void deaths(void) {
    last.si_addr = NULL;
    CHECK(WTERMSIG(status_after(fault_while_blocked)) == SIGSEGV);
    CHECK(WTERMSIG(status_after(abort)) == SIGABRT);
    CHECK(WTERMSIG(status_after(write_to_nobody)) == SIGPIPE);
}

static void *spin_until_signalled(void *unused) {
    mask(SIG_UNBLOCK, SIGUSR1);
    while (!taken) {}
    return unused;
}

/* A signal finds the one thread that takes it, though that makes no call. */
static void threads(void) {
    mask(SIG_BLOCK, SIGUSR1);
    for (int round = 0; round < 20; round++) {
        pthread_t thread;
        on(SIGUSR1, note, 0);
        CHECK(pthread_create(&thread, NULL, spin_until_signalled, NULL) == 0);
        usleep(round * 200);
        CHECK((round % 2 ? kill(getpid(), SIGUSR1) : pthread_kill(thread, SIGUSR1)) == 0);
        CHECK(pthread_join(thread, NULL) == 0 && taken == 1);
    }
}

int main(void) {
    RUN(delivery);
    RUN(interruption);
    RUN(registers);
    RUN(faults);
    RUN(mapped_files);
    RUN(bad_pointers);
    RUN(deaths);
    RUN(threads);
}
