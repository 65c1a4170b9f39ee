/* A cluster's key as a file: one line of hexadecimal digits, which people can copy and paste. */
#ifndef CLI_CLUSTER_KEYFILE_H
#define CLI_CLUSTER_KEYFILE_H

#include "base/error.h"

#include <stdint.h>

enum {
    KEYFILE_KEY_BYTES = 32
};

/* Writes a random key durably, for its owner alone. Never replaces a file. */
int keyfile_create(const char *path, struct error *error);

/* Allows what copying does to text: white space around the key, either case, and UTF-8 or UTF-16
 * with a byte-order mark. No error quotes the file, which may hold some other secret. */
int keyfile_read(const char *path, uint8_t key[KEYFILE_KEY_BYTES], struct error *error);

#endif
