/* The release that every program's --version prints. The Makefile reads it too. */
#ifndef BASE_VERSION_H
#define BASE_VERSION_H

#define LAPSEFS_VERSION "1.0.0"

#endif
