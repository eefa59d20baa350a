/* Mappings, in an arena of a few pages that two page tables share. */
#include "differential.h"

#include <setjmp.h>
#include <signal.h>
#include <sys/mman.h>

enum { PAGES = 24, MOST = 6, RW = PROT_READ | PROT_WRITE };
static const long ARENA = 0x200000000000 - PAGES / 2 * PAGE;

/* Pages with the same number have always been treated alike, so Linux has them in one area, whatever
 * it has merged. An unmapped page has 0. */
static unsigned long pieces[PAGES + 2 * MOST], last_piece;
static sigjmp_buf escape;
bool has_shared_files;
static bool has_private_files;

struct range {
    int first, count;
};

static long address_of(int page) { return ARENA + page * PAGE; }
static long length_of(struct range range) { return range.count * PAGE - PICK(0, 0, 0, 1, PAGE - 1); }

static int any_page(void) {
    int page = below(PAGES);
    for (int tries = 3; tries-- && !pieces[page];) page = below(PAGES);
    return page;
}

static struct range any_range(void) { return (struct range){any_page(), PICK(1, 1, 2, 3, MOST)}; }

static void set_piece(struct range range, unsigned long piece) {
    for (int i = 0; i < range.count; i++) pieces[range.first + i] = piece;
}

/* For a call that may have split areas anywhere in the range. */
static void split(struct range range) {
    for (int page = range.first; page < range.first + range.count; page++)
        if (pieces[page]) pieces[page] = ++last_piece;
}

static int any_protection(void) { return PICK(RW, RW, RW, RW, PROT_READ, PROT_READ, PROT_NONE, PROT_WRITE, RW | PROT_EXEC); }

static void map_from(int fd, int flags, long offset) {
    struct range range = {below(PAGES), 1 + below(MOST)};
    flags |= one_in(4) ? MAP_FIXED_NOREPLACE : MAP_FIXED;
    flags |= maybe(8, MAP_POPULATE) | maybe(12, MAP_NORESERVE) | maybe(12, MAP_STACK) | maybe(20, MAP_NONBLOCK) | maybe(20, MAP_DENYWRITE);
    if (fd != -1 && (flags & MAP_TYPE) == MAP_PRIVATE && accepted("populate-private")) flags &= ~MAP_POPULATE;
    /* Older versions of Linux refuse the pair. */
    if ((flags & MAP_TYPE) == MAP_SHARED_VALIDATE) flags = (flags & ~MAP_FIXED_NOREPLACE) | MAP_FIXED;
    long address = address_of(range.first);
    if (CALL(mmap, "llxxdl", address, length_of(range), any_protection(), flags, fd, offset) != -1) return set_piece(range, ++last_piece);
    /* Whether a failure has unmapped the range depends on how far it got. */
    if (flags & MAP_FIXED) munmap((void *)address, range.count * PAGE), set_piece(range, 0);
}

static void map_anonymous(void) {
    int flags = MAP_ANONYMOUS | PICK(MAP_PRIVATE, MAP_PRIVATE, MAP_SHARED);
    map_from(-1, one_in(30) ? MAP_ANONYMOUS : flags, 0);
}

static void map_zeros(void) {
    int fd = open("/dev/zero", PICK(O_RDONLY, O_RDWR, O_RDWR, O_WRONLY));
    map_from(fd, PICK(MAP_PRIVATE, MAP_SHARED), 0);
    close(fd);
}

static void map_file(void) {
    int fd = fd_of(S_IFREG), flags = PICK(MAP_SHARED, MAP_SHARED, MAP_SHARED_VALIDATE, MAP_PRIVATE);
    holes_are_vague = true, has_shared_files |= flags != MAP_PRIVATE, has_private_files |= flags == MAP_PRIVATE;
    watch_fd(fd);
    /* Some file systems count a populated page as written. */
    overlook_times(MODIFIED | CHANGED | (accepted("only-reads-are-accesses") ? ACCESSED : 0));
    map_from(fd, flags | maybe(40, MAP_GROWSDOWN), PICK(0, 0, 0, 1, 2, 4) * PAGE + maybe(40, 1));
}

static void unmap(void) {
    struct range range = any_range();
    if (!CALL(munmap, "ll", address_of(range.first) + maybe(30, 1), length_of(range))) set_piece(range, 0);
}

static void protect(void) {
    struct range range = any_range();
    CALL(mprotect, "llx", address_of(range.first) + maybe(30, 1), length_of(range), any_protection() | maybe(30, PROT_GROWSDOWN));
    split(range);
}

static void remap(void) {
    struct range old = {any_page(), 1}, new = {below(PAGES), 1 + below(MOST)};
    while (old.count < MOST && pieces[old.first + old.count] == pieces[old.first] && !one_in(4)) old.count++;
    int flags = one_in(2) ? MREMAP_MAYMOVE | MREMAP_FIXED : one_in(20) ? MREMAP_FIXED : 0;
    /* What is left of the target when there is nothing to move differs between versions. */
    if (!pieces[old.first]) flags = 0;
    if (!flags) new.first = old.first;
    if (CALL(mremap, "lllxl", address_of(old.first), length_of(old), length_of(new), flags, address_of(new.first)) == -1) return;
    set_piece(old, 0);
    set_piece(new, ++last_piece);
}

static void synchronize(void) {
    struct range range = any_range();
    CALL(msync, "llx", address_of(range.first) + maybe(30, 1), length_of(range), (int)PICK(MS_SYNC, MS_SYNC, MS_SYNC, below(9)));
}

static void advise(void) {
    struct range range = any_range();
    int advice = PICK(MADV_DONTNEED, MADV_DONTNEED, MADV_DONTNEED, MADV_NORMAL, MADV_RANDOM, MADV_WILLNEED, MADV_DONTDUMP, 99);
    CALL(madvise, "lld", address_of(range.first), length_of(range), advice);
    split(range);
}

static long discard(const long *words) { return madvise((void *)ARENA, COUNT(pieces) * PAGE, MADV_DONTNEED); }

void before_truncation(void) {
    if (has_private_files && accepted("private-pages")) act_in_all(discard);
}

static void on_fault(int signal, siginfo_t *information, void *context) { siglongjmp(escape, signal << 8 | information->si_code); }

void begin_memory(void) {
    struct sigaction action = {.sa_sigaction = on_fault, .sa_flags = SA_SIGINFO | SA_NODEFER};
    CHECK(!sigaction(SIGSEGV, &action, NULL) && !sigaction(SIGBUS, &action, NULL));
}

/* Stores a byte if it is not 0, and copies the page out. Returns 0, or the signal and its code. Only
 * a page's first byte is sure to lie within its file, and stores beyond the end are undefined. */
static long touch(const long *words) {
    int fault = sigsetjmp(escape, false);
    if (fault) return fault;
    if (words[1]) *(volatile char *)words[0] = words[1];
    memcpy(shared, (void *)words[0], PAGE);
    return 0;
}

static void load_or_store(void) {
    long address = address_of(any_page()), byte = one_in(2) ? 0 : 1 + below(255);
    if (one_in(3)) pick_actor();
    long fault = act(touch, (long[WORDS]){address, byte});
    say("%s %#lx in process %d:", byte ? "store to" : "load from", address, actor);
    if (fault) say(" SIG%s code %ld", sigabbrev_np(fault >> 8), fault & 0xff);
    else say_bytes(shared, PAGE);
}

/* One byte, since how much of a buffer is used before a bad page varies. */
static void use_as_buffer(void) {
    long address = address_of(any_page());
    int fd = fd_of(S_IFREG);
    /* Some file systems pin the buffer for this, which takes a readable page. */
    if (type_of(fd) && fcntl(fd, F_GETFL) & O_DIRECT) return;
    /* A failed write may have cleared the set-id bits, and left a page where there was a hole. */
    if (one_in(2) || touch((long[]){address, 0})) CALL(pread64, "dlll", fd, address, 1L, any_offset());
    else CALL(pwrite64, "dlll", fd, address, 1L, any_offset());
}

const struct action memory_actions[] = {
    {2, map_anonymous}, {1, map_zeros}, {5, map_file},       {1, unmap},         {2, protect}, {3, remap},
    {1, synchronize},   {2, advise},    {14, load_or_store}, {2, use_as_buffer}, {0},
};
