// MariaDB takes the acknowledgement of a commit from any standby that offers one. So each follower has two accounts,
// and acknowledges only through the first. Locking that account keeps a standby out of the quorum, even if it cannot
// be told. The accounts stay out of the log, and a server deletes them when it starts as anything but the active one.

import { errorCode } from '#runtime/errors'
import type { MariadbServer } from './server.ts'

const PREFIX = 'slapstack:'

export function accountOf(guid: string, { acknowledges }: { acknowledges: boolean }): string {
  return `${PREFIX}${acknowledges ? 'sync' : 'async'}:${guid}`
}

function guidOf(account: string): string {
  return account.slice(account.lastIndexOf(':') + 1)
}

function acknowledges(account: string): boolean {
  return account === accountOf(guidOf(account), { acknowledges: true })
}

interface Account {
  name: string
  isLocked: number
  mayReplicate: number
}

export interface FollowerSession {
  id: number
  guid: string
  acknowledges: boolean
}

export class FollowerAccounts {
  constructor(private readonly server: MariadbServer) {}

  /** Gives these followers their accounts, and removes all others'. A follower logs in with its certificate. */
  async update(followers: readonly string[], { areAdmitted }: { areAdmitted: boolean }): Promise<void> {
    const { server } = this
    const wanted = followers.flatMap((guid) => [true, false].map((acknowledges) => accountOf(guid, { acknowledges })))
    const present = await this.list()
    for (const { name } of present) if (!wanted.includes(name)) await server.query('DROP USER ?', [name])
    for (const name of wanted) {
      if (present.some((account) => account.name === name && account.mayReplicate)) continue
      const lock = acknowledges(name) && !areAdmitted ? 'LOCK' : 'UNLOCK'
      // A plugin that checks passwords would refuse an account without one, so this is made as the server would.
      const rights = { ssl_type: 3, x509_subject: `/CN=${guidOf(name)}`, account_locked: lock === 'LOCK' }
      const account = { ...rights, plugin: 'mysql_native_password', authentication_string: '', password_lifetime: 0 }
      await server.query("REPLACE INTO mysql.global_priv VALUES ('%', ?, ?)", [name, JSON.stringify(account)])
      await server.query('FLUSH LOCAL PRIVILEGES')
      await server.query('GRANT REPLICATION SLAVE ON *.* TO ?', [name])
    }
  }

  /** Returns the followers that may acknowledge commits. */
  async admitted(): Promise<string[]> {
    return (await this.list()).flatMap(({ name, isLocked }) => (acknowledges(name) && !isLocked ? guidOf(name) : []))
  }

  /** Lets only these followers log in to acknowledge commits. */
  async admitOnly(guids: readonly string[]): Promise<void> {
    for (const { name, isLocked } of await this.list()) {
      const isAdmitted = guids.includes(guidOf(name))
      if (acknowledges(name) && isAdmitted === Boolean(isLocked))
        await this.server.query(`ALTER USER ? ACCOUNT ${isAdmitted ? 'UNLOCK' : 'LOCK'}`, [name])
    }
  }

  async sessions(): Promise<FollowerSession[]> {
    const rows = await this.server.query<{ id: number; user: string }>(
      'SELECT id, user FROM information_schema.processlist WHERE user LIKE ?',
      [`${PREFIX}%`],
    )
    return rows.map(({ id, user }) => ({ id, guid: guidOf(user), acknowledges: acknowledges(user) }))
  }

  async disconnect(id: number): Promise<void> {
    await this.server.query('KILL CONNECTION ?', [id]).catch((error) => {
      if (errorCode(error) !== 'ER_NO_SUCH_THREAD') throw error
    })
  }

  private list(): Promise<Account[]> {
    return this.server.query<Account>(
      `SELECT CAST(User AS CHAR) AS name, JSON_EXTRACT(Priv, '$.account_locked') <=> 'true' AS isLocked,
        IFNULL(JSON_VALUE(Priv, '$.access'), 0) > 0 AS mayReplicate
      FROM mysql.global_priv WHERE User LIKE ? AND Host = '%'`,
      [`${PREFIX}%`],
    )
  }
}
