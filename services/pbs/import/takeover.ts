import type { FastifyRequest } from 'fastify'
import * as Type from 'typebox'
import { UserError } from '#runtime/errors'
import { isTrue } from '#runtime/formats/flags'
import { acceptForms } from '#runtime/http/bodies'
import type { Server } from '#runtime/http/server'
import { matchesHash, sha256 } from '#runtime/secrets'
import { liveJson } from '#runtime/system/live-json'
import { ImportSettings } from '#types/backup'
import type { TakeoverOrder } from '#types/failover'
import type { MemberContext } from '../member/context.ts'
import { callMaster } from '../member/master.ts'

/** Asks the master to promote this standby, and returns its decision. */
async function askForTakeover(settings: ImportSettings, order: TakeoverOrder): Promise<string> {
  const { decisions } = await callMaster(settings, (master) => master.promote(settings.guid, order))
  return `${decisions.at(-1)?.text}\n`
}

export function takeOverFrom(settingsFile: string, order: TakeoverOrder): Promise<string> {
  return askForTakeover(liveJson(settingsFile, ImportSettings)(), order)
}

const field = Type.Optional(Type.String())
const Fields = Type.Object({ password: field, 'accept-data-loss': field, 'old-is-off': field })

/** Serves the published takeover URL. It takes the password in its query, as SlapOS does, or in a posted form. */
export function addTakeoverPage(app: Server, member: MemberContext<ImportSettings>): void {
  async function answer(request: FastifyRequest, fields: Type.Static<typeof Fields>): Promise<string> {
    const settings = member.settings()
    const { password } = fields
    if (password === undefined) {
      const applied = await member.state.get('applied')
      const backupState = applied ? `has applied the backup of ${applied.takenAt}` : 'holds no whole backup now'
      return `This standby ${backupState}. To promote it, send its password as "password".\n`
    }
    await app.failureLimit.check(request, password, async () => {
      if (matchesHash(password, sha256(settings['takeover-password']))) return
      const message = 'This is not the takeover password of this standby.'
      throw new UserError({ code: 'BAD_TOKEN', status: 403, message })
    })
    return askForTakeover(settings, {
      acceptDataLoss: isTrue(fields['accept-data-loss']),
      oldIsOff: isTrue(fields['old-is-off']),
    })
  }

  app.register(async (scope: Server) => {
    const config = { access: 'public' } as const
    acceptForms(scope)
    scope.get('/takeover', { config, exposeHeadRoute: false, schema: { querystring: Fields } }, (request) =>
      answer(request, request.query),
    )
    scope.post('/takeover', { config, bodyLimit: 1024, schema: { body: Fields } }, (request) =>
      answer(request, request.body),
    )
  })
}
