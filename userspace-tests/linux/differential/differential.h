/* A seeded generator of Linux calls, which prints one line for each: the call, its answer, and what
 * it changed. Two systems that behave alike print the same. main.c has the command line.
 *
 * To add a call, write an action in its area's file, and give it a weight in that file's table.
 * An action may leave out only what differs among Linux's own file systems, versions and settings.
 * That includes which error a call gives that has two wrong arguments. Anything else needs accepted(),
 * and so a line of the manual. */
#include "../check.h"

#include <fcntl.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#ifndef SYS_fchmodat2
#define SYS_fchmodat2 452
#endif

enum { PAGE = 4096 };
#define COUNT(array) (sizeof(array) / sizeof *(array))
/* An address that is never mapped. */
#define WILD ((void *)8)

/* A table of these ends with a weight of 0. */
struct action {
    unsigned weight;
    void (*run)(void);
};
extern const struct action descriptor_actions[], content_actions[], name_actions[], attribute_actions[],
    xattr_actions[], lock_actions[], memory_actions[], user_actions[], peer_actions[];

/* main.c */
/* Whether the manual lists this difference for the system under test, or the host lacks this feature. */
bool accepted(const char *difference);
uint64_t below(uint64_t limit);
bool one_in(unsigned n);
#define PICK(...) ((const long[]){__VA_ARGS__}[below(COUNT(((const long[]){__VA_ARGS__})))])
#define PICK_TEXT(...) ((const char *[]){__VA_ARGS__}[below(COUNT(((const char *[]){__VA_ARGS__})))])
/* `flag` once in `n` times, or else 0. */
int maybe(unsigned n, int flag);
void fill_randomly(void *bytes, size_t length);

/* trace.c */
/* Makes a call, and prints it with its answer. Each letter of `kinds` is an argument: d, x and o are
 * ints in those bases, l is a long, s a string and p another pointer. */
#define CALL(name, kinds, ...) call(#name, SYS_##name, kinds, __VA_ARGS__)
long call(const char *name, long number, const char *kinds, ...);
__attribute__((format(printf, 1, 2))) void say(const char *format, ...);
void say_result(long result);
void say_bytes(const void *bytes, long length);
void say_status(const struct stat *status);
void end_line(void);
extern unsigned long calls_made;

/* places.c */
struct path {
    int at;
    char text[320];
};
/* The episode's directory, and how much of its path is the path of the directory above. */
extern int top, start_length;
struct path any_path(void);
/* More often than not, these lead to a file of that type, or to none. */
struct path path_to(mode_t type);
struct path existing_path(void);
struct path new_path(void);
const char *any_link_target(void);
/* A path that needs no `at`. */
struct path plain_path(void);
/* Whether a call gets as far as looking for its last name. */
bool reaches_parent(const struct path *path);
void parent_of(const struct path *path, char *parent);
int any_fd(void);
int fd_of(mode_t type);
/* The file's type, or 0. */
mode_t type_of(int fd);
void keep_fd(long fd);
void forget_fd(int fd);
long any_offset(void);
long any_length(void);
mode_t any_mode(void);
extern bool has_sticky_modes;
void say_tree_and_remove_it(int parent, const char *name);

/* watch.c: what the next call does to these files is printed after it. */
void watch_fd(int fd);
void watch_path(const struct path *path);
/* Some of the times that changed are not compared for this call. */
enum { ACCESSED = 1, MODIFIED = 2, CHANGED = 4 };
void overlook_times(int times);
bool compares_atime(const struct stat *file);
void before_call(void);
void after_call(void);
void after_action(void);

/* users.c */
uid_t any_user(void);
gid_t any_group(void);
void become_root(void);

/* peers.c: forked processes, which make calls when they are told to. */
enum { SELF, PEERS = 2, WORDS = 7 };
extern int actor;
/* Memory that all actors share. */
extern void *shared;
/* Has another process make this action's calls, if there is one. */
void pick_actor(void);
long act(long (*function)(const long *), const long words[WORDS]);
void act_in_all(long (*function)(const long *));
int actor_with_pid(pid_t pid);
void begin_peers(void);
void end_peers(void);

/* contents.c */
/* Whether a file has been mapped or allocated, after which file systems differ in what is a hole. */
extern bool holes_are_vague;

/* memory.c */
extern bool has_shared_files;
void begin_memory(void);
void before_truncation(void);
