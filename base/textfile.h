/* The short text files of /proc and /sys. */
#ifndef BASE_TEXTFILE_H
#define BASE_TEXTFILE_H

#include <stddef.h>

/* Reads as much of the file as fits, without its last newline, and ends it with NUL. The arguments
 * after `size` make up the path. */
int textfile_read(char *text, size_t size, const char *path_format, ...)
    __attribute__((format(printf, 3, 4)));

/* In one call, as a setting needs. */
int textfile_write(const char *path, const char *text);

#endif
