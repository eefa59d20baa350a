/* Making calls, and printing them. */
#include "differential.h"

#include <stdarg.h>

unsigned long calls_made;
static bool line_is_open;

void say(const char *format, ...) {
    int error = errno;
    va_list values;
    va_start(values, format);
    vprintf(format, values);
    va_end(values);
    line_is_open = true, errno = error;
}

void end_line(void) {
    if (line_is_open) putchar('\n');
    line_is_open = false;
}

void say_result(long result) {
    if (result == -1) say(" = %s", strerrorname_np(errno));
    else say(result >> 40 > 0 ? " = %#lx" : " = %ld", result);
}

void say_bytes(const void *bytes, long length) {
    uint64_t hash = 0;
    for (long done = 0; done < length; done += 8) {
        uint64_t word = 0;
        if (length - done >= 8) memcpy(&word, (const char *)bytes + done, 8);
        else memcpy(&word, (const char *)bytes + done, length - done);
        hash = (hash ^ hash >> 29 ^ word) * 0x9e3779b97f4a7c15;
    }
    if (length > 0) say(" bytes %lx", hash);
}

/* Each file system has its own idea of a directory's size, and of how many blocks a file takes. */
void say_status(const struct stat *status) {
    say(" {%o %u:%u links %lu", status->st_mode, status->st_uid, status->st_gid, status->st_nlink);
    if (!S_ISDIR(status->st_mode)) say(" size %ld", status->st_size);
    if (status->st_rdev) say(" device %lx", status->st_rdev);
    say("}");
}

static long make_call(const long *words) {
    return syscall(words[6], words[0], words[1], words[2], words[3], words[4], words[5]);
}

long call(const char *name, long number, const char *kinds, ...) {
    long words[WORDS] = {[6] = number};
    va_list values;
    va_start(values, kinds);
    end_line();
    if (actor != SELF) say("peer %d: ", actor);
    say("%s(", name);
    for (int i = 0; kinds[i]; i++) {
        long word = words[i] = strchr("dxo", kinds[i]) ? va_arg(values, int) : va_arg(values, long);
        if (i) say(", ");
        if (kinds[i] == 'x') say("%#x", (int)word);
        else if (kinds[i] == 'o') say("%#o", (int)word);
        else if (kinds[i] == 'd' || kinds[i] == 'l') say(word >> 40 > 0 ? "%#lx" : "%ld", word);
        else if (word < PAGE) say(word ? "WILD" : "NULL");
        else say(kinds[i] == 's' ? "\"%.40s\"" : "_", (char *)word);
    }
    va_end(values);
    say(")");

    before_call();
    long result = act(make_call, words);
    int error = errno;
    calls_made++;
    say_result(result);
    after_call();
    errno = error;
    return result;
}
