import { isTrue } from '#runtime/formats/flags'
import { defineRecipe, FLAG, instanceOf } from './recipe.ts'

export const systemPrograms = defineRecipe({
  name: 'slapstack:programs',
  description:
    'Has a computer in a private network install system programs that it lacks. Other computers have them all already.',
  options: {
    programs: {
      description:
        'Any of `caddy`, `haproxy`, `libnss_wrapper.so`, `mariadb-backup`, `mariadb-install-db`, `postgres` and `traffic_server`.',
      required: true,
    },
    when: { description: 'If false, nothing is installed.', ...FLAG },
  },
  async install({ programs, when = 'true' }, part) {
    if (isTrue(when)) await instanceOf(part).install?.(programs.trim().split(/\s+/))
    return {}
  },
})
