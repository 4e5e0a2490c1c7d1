import { Search } from 'lucide-react'
import { type ComponentProps, type ReactNode, useId } from 'react'

export interface Labelling {
  label: string
  /** The name that the command line and the API know it by. */
  code?: string
  hint?: string
  error?: string
}

interface Wiring {
  id: string
  'aria-describedby': string
  'aria-invalid': boolean
}

/** Shows what stands in backticks as code. */
export function Prose({ text }: { text: string }): ReactNode {
  return text.split('`').map((part, index) => (index % 2 === 1 ? <code key={index}>{part}</code> : part))
}

function Labelled({
  label,
  code,
  hint,
  error,
  children,
}: Labelling & { children(wiring: Wiring): ReactNode }): ReactNode {
  const id = useId()
  return (
    <div className="field">
      <div className="field-head">
        <label htmlFor={id}>{label}</label>
        {code && code !== label && <code className="muted">{code}</code>}
      </div>
      {children({ id, 'aria-describedby': `${id}-help`, 'aria-invalid': Boolean(error) })}
      <div id={`${id}-help`}>
        {error && <p className="flaw">{error}</p>}
        {hint && (
          <p className="hint">
            <Prose text={hint} />
          </p>
        )}
      </div>
    </div>
  )
}

/** A browser's spelling service would be sent what is typed. */
const VERBATIM = { autoComplete: 'off', autoCapitalize: 'off', spellCheck: false }

export function Input({ label, code, hint, error, ...input }: Labelling & ComponentProps<'input'>): ReactNode {
  return (
    <Labelled {...{ label, code, hint, error }}>{(wiring) => <input {...VERBATIM} {...wiring} {...input} />}</Labelled>
  )
}

export function TextArea({ label, code, hint, error, ...input }: Labelling & ComponentProps<'textarea'>): ReactNode {
  return (
    <Labelled {...{ label, code, hint, error }}>
      {(wiring) => <textarea rows={4} {...VERBATIM} {...wiring} {...input} />}
    </Labelled>
  )
}

type SelectProps = Labelling & ComponentProps<'select'> & { choices: [value: string, text: string][] }

export function Select({ label, code, hint, error, choices, ...input }: SelectProps): ReactNode {
  return (
    <Labelled {...{ label, code, hint, error }}>
      {(wiring) => (
        <select {...wiring} {...input}>
          {choices.map(([value, text]) => (
            <option key={value} value={value}>
              {text}
            </option>
          ))}
        </select>
      )}
    </Labelled>
  )
}

export function Checkbox({ label, ...input }: { label: string } & ComponentProps<'input'>): ReactNode {
  return (
    <label className="checkbox">
      <input type="checkbox" {...input} /> {label}
    </label>
  )
}

export function SearchBox({
  label,
  value,
  onSearch,
}: {
  label: string
  value: string
  onSearch(text: string): void
}): ReactNode {
  return (
    <label className="search">
      <Search />
      <input
        type="search"
        aria-label={label}
        placeholder={label}
        maxLength={255}
        value={value}
        onChange={(event) => onSearch(event.target.value)}
        {...VERBATIM}
      />
    </label>
  )
}
