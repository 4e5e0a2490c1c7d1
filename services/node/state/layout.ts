import { join } from 'node:path'
import { UserError } from '#runtime/errors'
import type { TlsFiles } from '#runtime/http/tls'
import { md5 } from '#runtime/secrets'

/** Paths go into profiles and supervisord's configuration, where these characters are syntax. */
const SYNTAX_CHARACTER = /["'`\\$%{}[\];#:*?\p{C}]/u

export function requirePlainPath(directory: string): void {
  const [character] = SYNTAX_CHARACTER.exec(directory) ?? []
  if (character === undefined) return
  throw new UserError({
    code: 'FOLDER_UNUSABLE',
    message: `The folder ${directory} cannot be used: profiles would read the ${JSON.stringify(character)} in it as syntax.`,
    remedy: 'Name another folder with --dir.',
  })
}

/** The paths in a node's folder. Of all these, a partition's user can write only to its own partition. */
export class NodeLayout {
  constructor(readonly root: string) {}

  path(...segments: string[]): string {
    return join(this.root, ...segments)
  }

  get computerCredential(): { keyFile: string; certFile: string } {
    return { keyFile: this.path('computer.key'), certFile: this.path('computer.crt') }
  }

  release(url: string): string {
    return this.path('software', md5(url))
  }

  partition(id: string): string {
    return this.path('partitions', id)
  }

  logs(partition: string): string {
    return this.path('log', partition)
  }

  buildLogs(url: string): string {
    return this.path('log', `software.${md5(url)}`)
  }

  credentials(partition: string): string {
    return this.path('credentials', partition)
  }

  instanceTls(partition: string): TlsFiles {
    const file = (name: string): string => join(this.credentials(partition), name)
    return { caFile: file('ca.crt'), certFile: file('instance.crt'), keyFile: file('instance.key') }
  }
}
