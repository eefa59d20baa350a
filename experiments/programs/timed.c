/* Usage: timed NAME COUNT COMMAND...
 * Runs a command that does COUNT operations, with its standard output in the file "output", and
 * prints "NAME OPERATIONS_PER_SECOND". The time includes the command's start. */
#include "common.h"

#include <sys/wait.h>

int main(int argc, char **argv) {
    if (argc < 4) { fprintf(stderr, "usage: timed NAME COUNT COMMAND...\n"); return 2; }
    int output = must(open("output", O_CREAT | O_WRONLY | O_TRUNC, 0644), "output"), status;
    double start = now();
    if (must(fork(), "fork") == 0) {
        must(dup2(output, STDOUT_FILENO), "dup2");
        must(execvp(argv[3], argv + 3), argv[3]);
    }
    must(wait(&status), "wait");
    double seconds = (now() - start) / 1e9;
    if (status != 0) { fprintf(stderr, "%s failed\n", argv[3]); return 1; }
    printf("%s %f\n", argv[1], atof(argv[2]) / seconds);
    return 0;
}
