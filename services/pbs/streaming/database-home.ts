import { readdir, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { sha256 } from '#runtime/secrets'
import { exists, readIfExists, unlessMissing } from '#runtime/system/files'
import { removeTree } from '#runtime/system/remove-tree'
import type { MemberSettings } from '#types/backup'
import type { MemberContext } from '../member/context.ts'
import { runTask } from './tasks.ts'

/** This file exists for as long as the database streams. */
export const STREAMING_FILE = 'streaming.conf'
const SET_ASIDE = 'set-aside'
const REWOUND = 'rewound'
const REWOUND_LOGS_KEPT = 3

/** The database server of this partition, and the folder that database.sh calls HOME. That script runs the server. */
export abstract class DatabaseHome {
  constructor(readonly member: MemberContext<MemberSettings>) {}

  abstract hasData(): Promise<boolean>
  abstract isStandby(): Promise<boolean>
  /** Closes the connections to the server. */
  abstract close(): Promise<void>

  path(...parts: string[]): string {
    return join(this.member.settings()['database-directory'] ?? '', ...parts)
  }

  dataPath(...parts: string[]): string {
    return this.path('current', 'data', ...parts)
  }

  isStreaming(): Promise<boolean> {
    return exists(this.path(STREAMING_FILE))
  }

  isHeld(): Promise<boolean> {
    return exists(this.path('hold'))
  }

  run(task: string[], signal = this.member.signal): Promise<string> {
    return runTask(this.member.settings(), task, { ...this.member.limits(), signal })
  }

  /** Shuts the server down. It stays down until `release`, also after a restart of the computer. */
  async hold(): Promise<void> {
    await this.run(['hold'])
  }

  release(): Promise<void> {
    return rm(this.path('hold'), { force: true })
  }

  async restart(): Promise<void> {
    await this.hold()
    await this.release()
  }

  /** Returns the digest of one of the files that software/stack/database/settings.sh keeps. */
  async digestOfSettings(name: 'applied' | 'waiting'): Promise<string> {
    return sha256((await readIfExists(this.path('settings', name))) ?? '')
  }

  /** Puts the copy that a standby has made in the place of its database. */
  async useCopy(): Promise<void> {
    await this.run(['use-copy'])
  }

  /** Returns the folder for an epoch's log after its fork. Only the last few are kept. */
  async folderForRewoundLog(epoch: number): Promise<string> {
    const name = `epoch-${epoch}`
    const others = ((await unlessMissing(readdir(this.path(REWOUND)))) ?? []).filter((other) => other !== name)
    others.sort((a, b) => a.localeCompare(b, 'en', { numeric: true }))
    for (const other of others.slice(0, 1 - REWOUND_LOGS_KEPT)) await removeTree(this.path(REWOUND, other))
    return this.path(REWOUND, name)
  }

  /** Moves the whole database to where nothing deletes it. */
  async setAside(): Promise<void> {
    const folder = this.path(SET_ASIDE, new Date().toISOString().replaceAll(':', '-'))
    await this.run(['set-aside', folder])
    this.member.log.warn(`Its database may have commits that the active instance lacks, and is kept in ${folder}.`)
  }

  async hasSetAside(): Promise<boolean> {
    return Boolean((await unlessMissing(readdir(this.path(SET_ASIDE))))?.length)
  }
}
