/* Running another program to its end. */
#ifndef BASE_SUBPROCESS_H
#define BASE_SUBPROCESS_H

/* Looks for argv[0] on PATH. Gives its exit status, 128 plus the signal that ended it, or a
 * negative errno if it could not be run. */
int subprocess_run(const char *const argv[]);

#endif
