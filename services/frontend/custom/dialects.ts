import { nearest } from '#profile/suggest'
import { badConfiguration } from '../caddy-program.ts'

const APACHE =
  /^[ \t]*(<\/?(VirtualHost|Location\w*|Directory\w*|IfModule|Proxy)\b|(Server(Name|Alias|Admin)|Rewrite(Engine|Rule|Cond)|Proxy(Pass\w*|PreserveHost|Via|Timeout)|SSL[A-Z]\w+|DocumentRoot|CustomLog|ErrorLog|RequestHeader)[ \t])/im

export function refuseApache(text: string): void {
  const found = APACHE.exec(text)?.[1]?.trim()
  if (found)
    throw badConfiguration(`it is in Apache syntax (${found}), which Caddy does not read. Write it in Caddy 2 syntax`)
}

/** Fills in a template as Python's `%` does. Any other percent sign stays, as in a URL's escapes. */
export function fillTemplate(text: string, values: Record<string, string>): string {
  return text.replace(/%%|%\(([^()\s]*)\)s/g, (_match, name: string | undefined) => {
    if (name === undefined) return '%'
    if (Object.hasOwn(values, name)) return values[name] ?? ''
    const names = Object.keys(values)
    const near = nearest(name, names)
    throw badConfiguration(
      `%(${name.slice(0, 50)})s is unknown. ${near ? `Did you mean ${near}?` : `There are: ${names.join(', ')}`}`,
    )
  })
}
