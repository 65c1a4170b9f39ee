/* A diff for people: a line for each change, or for each directory where they are too many. */
#ifndef CLI_DIFF_SUMMARY_H
#define CLI_DIFF_SUMMARY_H

#include "cli/diff/diff.h"

#include <stdio.h>

enum {
    SUMMARY_LINES = 30 /* beside those of the totals */
};

/* Folded, it has at most SUMMARY_LINES, and a directory that is wholly new or deleted is one. */
void summary_print(FILE *out, const struct diff *diff, bool folded);

/* The changes that its totals count: all but what a renamed directory has only carried along. */
size_t summary_count(const struct diff *diff);

#endif
