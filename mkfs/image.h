/* The image file that -s asks for. */
#ifndef MKFS_IMAGE_H
#define MKFS_IMAGE_H

#include "base/error.h"

#include <stdint.h>

/* Creates an empty file that only its owner can use: whoever reads it reads every file in it. */
int image_create(const char *path, struct error *error);

/* Sets the size and reserves the host's space. Where it cannot, it warns of a sparse image. */
int image_resize(int fd, const char *path, uint64_t bytes, struct error *error);

/* Makes the size and the name durable. */
int image_sync(int fd, const char *path, struct error *error);

#endif
