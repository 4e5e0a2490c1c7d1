import { looksSecret } from '#client/secrets'
import type { TextMap } from '#types/common'

/** What a shell, Compose, a CI service or a template engine would have filled in. */
const PLACEHOLDERS = [
  /\$\{[A-Za-z_]\w{0,99}(:?[-?=+][^}]{0,200})?\}/,
  /\$?\{\{[ \t]{0,9}[A-Za-z_.][^{}\n]{0,200}\}\}/,
  /^\$\([^\n]{1,200}\)$/,
  /(?<![\w$])\$[A-Z_][A-Z\d_]{1,99}(?![\w$])/,
]

function warningFor(field: string, key: string, value: string): string[] {
  const found = PLACEHOLDERS.map((pattern) => pattern.exec(value)?.[0]).find(Boolean)
  if (!found) return []
  // Only a name in braces is surely no part of a secret itself.
  const name = /^\$\{\w+/.exec(found)?.[0]
  const hidden = name ? `${name}${found.length > name.length + 1 ? '...' : ''}}` : 'what looks like a variable'
  const shown = name || looksSecret(key, value) ? hidden : found
  return [
    `"${field}" holds ${shown}, which is sent as that very text: slapstack fills in no variables. ` +
      'If a value was meant, put it in first, with envsubst for example.',
  ]
}

/** The diff hides secrets, so nothing else would show that a password is the name of a variable. */
export function placeholderWarnings(maps: { parameters: TextMap; sla?: TextMap }): string[] {
  return (['parameters', 'sla'] as const).flatMap((name) =>
    Object.entries(maps[name] ?? {}).flatMap(([key, value]) => warningFor(`${name}.${key}`, key, value)),
  )
}
