/* The dynamic linker passes over a preload in silence where it cannot apply, so look beforehand. */
#include "dmemctl/run.h"

#include "common/text.h"

#include <fcntl.h>
#include <link.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

/* As the kernel has them. */
#define HEAD_SIZE 256
#define INTERPRETERS_MAX 5

/* The linker puts this at the start of dmemctl itself. */
extern const ElfW(Ehdr) __ehdr_start;

static int check_executable(const char *path)
{
    struct stat status;

    if (stat(path, &status) != 0)
        return errno;
    return S_ISREG(status.st_mode) && eaccess(path, X_OK) == 0 ? 0 : EACCES;
}

int dm_find_program(const char *name, char path[PATH_MAX])
{
    const char *folders = getenv("PATH");
    int result = ENOENT;

    if (name[0] == '\0' || strchr(name, '/') != NULL)
        return snprintf(path, PATH_MAX, "%s", name) < PATH_MAX ? check_executable(path)
                                                               : ENAMETOOLONG;
    for (const char *folder = folders != NULL ? folders : "/bin:/usr/bin";; folder++) {
        int length = (int)strcspn(folder, ":");
        int size = length == 0 ? snprintf(path, PATH_MAX, "./%s", name)
                               : snprintf(path, PATH_MAX, "%.*s/%s", length, folder, name);
        int error = size < PATH_MAX ? check_executable(path) : ENAMETOOLONG;
        if (error == 0)
            return 0;
        if (error == EACCES)
            result = error;
        folder += length;
        if (*folder == '\0')
            return result;
    }
}

/* The dynamic linker has no interpreter either, but unlike a static program it has a name. */
static bool has_soname(int fd, const ElfW(Phdr) * segment)
{
    ElfW(Dyn) entry;

    for (size_t at = 0; at < segment->p_filesz; at += sizeof entry) {
        if (pread(fd, &entry, sizeof entry, (off_t)(segment->p_offset + at)) != sizeof entry ||
            entry.d_tag == DT_NULL)
            break;
        if (entry.d_tag == DT_SONAME)
            return true;
    }
    return false;
}

static const char *elf_objection(int fd, const ElfW(Ehdr) * header)
{
    ElfW(Phdr) segment;

    if (header->e_ident[EI_CLASS] != __ehdr_start.e_ident[EI_CLASS] ||
        header->e_machine != __ehdr_start.e_machine)
        return "is built for another architecture; use a native build";
    for (size_t i = 0; i < header->e_phnum; i++) {
        /* Running a broken file gives the better message. */
        if (pread(fd, &segment, sizeof segment, (off_t)(header->e_phoff + i * sizeof segment)) !=
                sizeof segment ||
            segment.p_type == PT_INTERP ||
            (segment.p_type == PT_DYNAMIC && has_soname(fd, &segment)))
            return NULL;
    }
    return "is statically linked, so nothing can be preloaded; use a dynamically linked build";
}

static const char *privilege_objection(const char *path)
{
    const mode_t set_group = S_ISGID | S_IXGRP;
    struct stat status;

    if (stat(path, &status) != 0)
        return NULL;
    if ((status.st_mode & S_ISUID) != 0)
        return "is set-user-id, and takes no preload; run a copy without that bit";
    if ((status.st_mode & set_group) == set_group)
        return "is set-group-id, and takes no preload; run a copy without that bit";
    if (getuid() != 0 && getxattr(path, "security.capability", NULL, 0) > 0)
        return "has file capabilities, and takes no preload; run a copy without them";
    return NULL;
}

/* A script is replaced in `path` by its interpreter, and sets `*script`. */
static const char *examine(char path[PATH_MAX], bool *script)
{
    union {
        char text[HEAD_SIZE + 1];
        ElfW(Ehdr) header;
    } head = {{0}};
    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    ssize_t size = fd < 0 ? 0 : read(fd, head.text, HEAD_SIZE);
    const char *objection = NULL;

    *script = strncmp(head.text, "#!", 2) == 0;
    if (*script) {
        const char *name = head.text + 2 + strspn(head.text + 2, " \t");
        snprintf(path, PATH_MAX, "%.*s", (int)strcspn(name, " \t\n"), name);
    } else {
        objection = privilege_objection(path);
    }
    if (objection == NULL && size >= (ssize_t)sizeof head.header &&
        memcmp(head.text, ELFMAG, SELFMAG) == 0)
        objection = elf_objection(fd, &head.header);
    dm_close(&fd);
    return objection;
}

bool dm_check_program(const char *path)
{
    char current[PATH_MAX];
    bool script = true;

    snprintf(current, sizeof current, "%s", path);
    for (int depth = 0; script && depth < INTERPRETERS_MAX; depth++) {
        const char *objection = examine(current, &script);
        if (objection != NULL) {
            dm_complain("%s%s %s", depth != 0 ? "the interpreter " : "", current, objection);
            return false;
        }
    }
    return true;
}
