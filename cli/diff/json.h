/* A diff for programs. lapsefs(1) gives the keys. */
#ifndef CLI_DIFF_JSON_H
#define CLI_DIFF_JSON_H

#include "cli/diff/diff.h"

#include <stdio.h>

/* An array with a change on each line, and no newline after it. */
void json_print_changes(FILE *out, const struct diff *diff);

#endif
